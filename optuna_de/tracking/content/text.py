"""Turns users' names and values into what MLflow accepts, with their secrets masked."""

from __future__ import annotations

import hashlib
import json
import math
import re
import sys
from collections.abc import Mapping
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

from optuna_de._support.credentials import conceal, redact, unless_secret

LONGEST_VALUE = 6000  # of a param
LONGEST_TAG = 5000


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


@lru_cache(maxsize=4096)
def safe_key(name: str) -> str:
    """`name` if MLflow takes it on every system; else its safe characters and a short hash."""
    cleaned = re.sub(r"[^\w.\- /]", "_", conceal(name))[:230]
    if any(part in ("", ".") or part.startswith("..") for part in cleaned.split("/")):
        cleaned = re.sub(r"[/.]", "_", cleaned)
    if cleaned == name and name:
        return name
    return f"{cleaned}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"


def _concealed_text(value: object) -> str:
    # scikit-learn cuts the middle out of a long text, which can part a secret from its name.
    base = getattr(sys.modules.get("sklearn.base"), "BaseEstimator", None)
    is_cut = base is not None and type(value).__repr__ is base.__repr__
    return conceal(base.__repr__(value, N_CHAR_MAX=sys.maxsize) if base and is_cut else str(value))


def storable(value: object, longest: int = LONGEST_VALUE) -> str:
    """Its text without secrets, and without the characters that databases refuse."""
    text = _concealed_text(value).replace("\0", "\\x00")
    return text.encode(errors="backslashreplace").decode()[:longest]


def as_params(values: Mapping[str, Any]) -> dict[str, str]:
    return {safe_key(str(k)): storable(unless_secret(k, v)) for k, v in values.items()}


def as_tags(values: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    return {
        safe_key(f"{prefix}{name}"): storable(unless_secret(name, value), LONGEST_TAG)
        for name, value in values.items()
    }


def as_json(value: Any) -> Any:
    """Replaces what JSON cannot hold by its text."""
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, Real) and math.isfinite(value):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Mapping):
        return {redact(str(k)): as_json(unless_secret(k, v)) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(part) for part in value]
    return _concealed_text(value)


def json_file(value: Any) -> bytes:
    return json.dumps(as_json(value), indent=2).encode()


def as_markdown(text: str) -> str:
    """Escaped with HTML entities, since the UI's Markdown would show backslashes."""
    words = " ".join(storable(text).split())
    return re.sub(r"[^\w .,'()=]|_", lambda match: f"&#{ord(match[0])};", words)
