"""Default names that tell runs apart: the algorithm, the changed settings and the seed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from optuna import Study

from optuna_de.algorithms.registry import STANDALONE
from optuna_de.core.records import Setup
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.quiet import quiet_study
from optuna_de.samplers.trace import StudyTrace
from optuna_de.samplers.variants import SAMPLERS


def _name(head: str, setup: Setup, defaults: Mapping[str, Any]) -> str:
    given = {"preset": setup.preset, **setup.settings}
    changed = [
        f"{key}={value}" for key, value in given.items() if defaults.get(key, value) != value
    ]
    return " ".join([head, *changed, *([] if setup.seed is None else [f"seed {setup.seed}"])])


def run_name(setup: Setup) -> str:
    variant = STANDALONE.get(setup.algorithm)
    defaults = variant().resolved(setup.settings.get("dim", 1)).settings() if variant else {}
    return _name(setup.algorithm, setup, defaults)


def study_name(study: Study, plan: Plan | None) -> str:
    if not study.study_name.startswith("no-name-"):
        return study.study_name
    if plan is None or (kind := SAMPLERS.get(plan.algorithm.name)) is None:
        return type(study.sampler).__name__
    untouched = quiet_study(kind(preset=plan.preset), "minimize")
    (trace := StudyTrace(untouched)).update(untouched)
    defaults = {"preset": "tuning", "cost_aware": False, **(trace.plan or plan).setup(1).settings}
    return _name(type(untouched.sampler).__name__, plan.setup(1), defaults)
