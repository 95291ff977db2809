"""What tells runs apart: their keys, default names and params, and the libraries' versions."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from optuna import Study

from optuna_de import __version__
from optuna_de._support.credentials import conceal
from optuna_de.algorithms.base import RunShape
from optuna_de.algorithms.contract import is_built_in
from optuna_de.algorithms.registry import STANDALONE, changed_settings
from optuna_de.core.records import Setup
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.sampler import plan_of
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.tracking.content.text import LONGEST_VALUE, as_tags, digest

_FORMAT = 1  # of the names in docs/tracking.md
_ZONE_MINUTES = 15  # time zones differ by multiples of this


def study_key(name: str, start: datetime | None) -> str:
    """By its name and its start, since the name alone would confuse different storages."""
    if start is None:
        return digest(name)
    # Optuna's times have no zone: a database gives the reader's, a pickle the writer's. What
    # is left over the quarter hour is the same in all, and is unique if it has microseconds.
    past_quarter = f"{start.minute % _ZONE_MINUTES}:{start.second}.{start.microsecond}"
    moment = past_quarter if start.microsecond else start.astimezone(UTC).isoformat()
    return digest(f"{name} {moment}")


def _name(head: str, setup: Setup, defaults: Mapping[str, Any]) -> str:
    given = {"preset": setup.preset, **setup.settings}
    changed = [
        f"{key}={value}" for key, value in given.items() if defaults.get(key, value) != value
    ]
    return " ".join([head, *changed, *([] if setup.seed is None else [f"seed {setup.seed}"])])


def run_name(setup: Setup) -> str:
    variant = STANDALONE.get(setup.algorithm)
    shape = RunShape(setup.settings.get("dim", 1), setup.budget or 1)
    defaults = variant().planned(shape).settings() if variant else {}
    return _name(setup.algorithm, setup, defaults)


def study_name(study: Study, plan: Plan | None) -> str:
    if not study.study_name.startswith("no-name-"):
        return study.study_name
    if plan is None:
        return type(study.sampler).__name__
    kind = SAMPLERS.get(plan.algorithm.name) if is_built_in(plan.algorithm) else None
    if kind is None:
        changed = changed_settings(plan.algorithm).keys() - {"population_size"}
        head, untouched = plan.algorithm.name, dict.fromkeys(changed)
    else:
        sampler = kind(preset=plan.preset)
        head, untouched = type(sampler).__name__, dict((plan_of(sampler) or plan).setup(1).settings)
    return _name(head, plan.setup(1), {"preset": "tuning", "cost_aware": False, **untouched})


def setup_params(setup: Setup, budget_name: str) -> dict[str, Any]:
    head = {"algorithm": setup.algorithm, "preset": setup.preset, "seed": setup.seed}
    params = {**head, budget_name: setup.budget, **setup.settings}
    if names := setup.settings.get("source_studies"):
        params["source_studies"] = _shortened(names)
    return params


def _shortened(names: list[str]) -> list[str]:
    """Cut in the middle to fit one param. None may go, as `source_weight_<i>` counts them."""
    shown, half = [conceal(name) for name in names], max(map(len, names))
    while len(str(shown)) > LONGEST_VALUE and (half := half * 3 // 4):
        shown = [n if len(n) <= 2 * half + 3 else f"{n[:half]}...{n[-half:]}" for n in shown]
    return shown


@cache
def version_tags() -> dict[str, str]:
    versions = {"optuna-de": __version__, "python": platform.python_version()}
    for name in ("optuna", "numpy", "scipy", "scikit-learn"):
        with suppress(PackageNotFoundError):  # a light install has no scikit-learn
            versions[name] = version(name)
    return {"optuna_de.format": str(_FORMAT), **as_tags(versions, "version.")}
