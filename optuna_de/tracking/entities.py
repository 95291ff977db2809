"""Turns our records and users' names into what MLflow accepts."""

from __future__ import annotations

import hashlib
import math
import platform
import re
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from numbers import Integral, Real
from typing import Any

from mlflow.entities import Metric

from optuna_de import __version__
from optuna_de._support.credentials import redact
from optuna_de.core.records import Record, Setup

FORMAT_VERSION = 1  # of the names in docs/tracking.md
STATUSES = {"finished": "FINISHED", "interrupted": "KILLED", "failed": "FAILED"}
PARENT_TAG, DESCRIPTION_TAG = "mlflow.parentRunId", "mlflow.note.content"
BATCH_SIZE = 1000  # the most that one request may hold
LONGEST_TAG = 5000
_LONGEST_VALUE = 6000
_LARGEST = sys.float_info.max


def safe_key(name: str) -> str:
    """`name` if MLflow takes it on every system; else its safe characters and a short hash."""
    cleaned = re.sub(r"[^\w.\- /]", "_", redact(name))[:230]
    if any(part in ("", ".") or part.startswith("..") for part in cleaned.split("/")):
        cleaned = re.sub(r"[/.]", "_", cleaned)
    if cleaned == name and name:
        return name
    return f"{cleaned}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"


def storable(value: object) -> str:
    """Its text without credentials, and without the characters that databases refuse."""
    text = redact(str(value)).replace("\0", "\\x00").encode(errors="backslashreplace").decode()
    return text[:_LONGEST_VALUE]


def as_text(values: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    return {safe_key(f"{prefix}{name}"): storable(value) for name, value in values.items()}


def as_json(values: Mapping[str, Any]) -> dict[str, Any]:
    """Replaces what JSON cannot hold by its text."""
    return {name: _json_value(value) for name, value in values.items()}


def _json_value(value: Any) -> Any:
    if isinstance(value, float) and math.isfinite(value):
        return value
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, Real) and math.isfinite(value):
        return int(value) if isinstance(value, Integral) else float(value)
    return redact(str(value))


def now_ms() -> int:
    return int(time.time() * 1000)


def metrics_of(
    values: Mapping[str, float], step: int, timestamp: int | None = None
) -> list[Metric]:
    """Leaves out what is undefined or infinite, which would flatten a chart."""
    when = timestamp or now_ms()
    finite = {key: float(v) for key, v in values.items() if -_LARGEST <= v <= _LARGEST}
    return [Metric(safe_key(key), value, when, step) for key, value in finite.items()]


def record_metrics(record: Record, timestamp: int | None = None) -> list[Metric]:
    # The UI compares runs by the metric that was written first.
    keys = sorted(record, key=lambda key: key != "best_value")
    values = {key: record[key] for key in keys if key != "nfev"}
    return metrics_of(values, int(record["nfev"]), timestamp)


def setup_params(setup: Setup, budget_name: str) -> dict[str, Any]:
    head = {"algorithm": setup.algorithm, "preset": setup.preset, "seed": setup.seed}
    params = {**head, budget_name: setup.budget, **setup.settings}
    if names := setup.settings.get("source_studies"):
        params["source_studies"] = _shortened(names)
    return params


def _shortened(names: list[str]) -> list[str]:
    """Cut in the middle to fit one param. None may go, as `source_weight_<i>` counts them."""
    shown, half = [redact(name) for name in names], max(map(len, names))
    while len(str(shown)) > _LONGEST_VALUE and (half := half * 3 // 4):
        shown = [n if len(n) <= 2 * half + 3 else f"{n[:half]}...{n[-half:]}" for n in shown]
    return shown


@cache
def version_tags() -> dict[str, str]:
    versions = {"optuna-de": __version__, "python": platform.python_version()}
    for name in ("optuna", "numpy", "scipy", "scikit-learn"):
        with suppress(PackageNotFoundError):  # a light install has no scikit-learn
            versions[name] = version(name)
    return {"optuna_de.format": str(FORMAT_VERSION), **as_text(versions, "version.")}
