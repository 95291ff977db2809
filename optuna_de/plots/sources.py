"""Reads the records that the pictures draw from results, studies, searches and campaigns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from optuna import Study

from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record
from optuna_de.samplers.trace import StudyTrace
from optuna_de.study.outcomes import signs_of

Traces: TypeAlias = Sequence[Sequence[Record]]
"""The records of each of an algorithm's runs."""


class Runs(NamedTuple):
    """What a source recorded.

    Attributes:
        traces: By problem and algorithm. Only a campaign has names for its problems.
        unit: What the runs spend: "evaluations", "trials" or "steps".
        progress: The metric that shows how well they do.
    """

    traces: Mapping[str, Mapping[str, Traces]]
    unit: str
    progress: str


def is_campaign(source: Any) -> bool:
    return hasattr(source, "runs_of")


def runs_in(source: Any) -> Runs:
    if is_campaign(source):
        by_problem = {
            p: {a: [run.trace for run in source.runs_of(a, p)] for a in source.algorithms}
            for p in source.problems
        }
        return Runs(by_problem, source.unit, "error")
    groups = {
        label: [getattr(run, "study_", run) for run in group]
        for label, group in _by_label(source).items()
    }
    runs = [run for group in groups.values() for run in group]
    if len({_signs(run) for run in runs}) > 1:
        raise ValueError(
            "These runs differ in their objectives' directions, so they cannot share a chart. A "
            "search maximizes its score: draw it beside studies that maximize too."
        )
    has_front = any(len(_signs(run)) > 1 for run in runs)
    reference = _shared_reference(runs) if has_front else None
    traces = {label: [_records(run, reference) for run in group] for label, group in groups.items()}
    if not traces or not all(group and all(group) for group in traces.values()):
        raise ValueError("There is nothing to draw: give a result, study or search that has run.")
    unit = "evaluations" if any(map(_is_result, runs)) else "trials"
    return Runs({"": traces}, unit, "hypervolume" if has_front else "best_value")


def metric(records: Sequence[Record], name: str) -> Floats:
    """NaN where a record lacks it."""
    return np.array([record.get(name, math.nan) for record in records])


def held(records: Sequence[Record], values: Floats, budgets: Floats) -> Floats:
    """The last of the records' known `values` within each budget, so a short run keeps its last."""
    is_known = ~np.isnan(values)
    counts = metric(records, "nfev")[is_known].searchsorted(budgets, side="right")
    found: Floats = np.append(np.nan, values[is_known])[counts]
    return found


def _is_result(source: Any) -> bool:
    return isinstance(source, Mapping) and "history" in source and "nfev" in source


def _by_label(source: Any) -> dict[str, list[Any]]:
    if isinstance(source, Mapping) and not _is_result(source):
        return {str(k): list(v) if isinstance(v, list | tuple) else [v] for k, v in source.items()}
    if not isinstance(source, list | tuple):
        return {"": [source]}
    names = [_name(run) for run in source]
    return {
        name if names.count(name) == 1 else f"{name} {place}": [run]
        for place, (name, run) in enumerate(zip(names, source, strict=True), start=1)
    }


def _name(run: Any) -> str:
    if not isinstance(run, Study):
        return type(run).__name__
    return type(run.sampler).__name__ if run.study_name.startswith("no-name-") else run.study_name


def _signs(run: Any) -> tuple[float, ...]:
    if isinstance(run, Study):
        return tuple(signs_of(run))
    if not _is_result(run) and not hasattr(run, "cv_results_"):
        raise TypeError(
            f"Expected a Result, a study, a fitted search or a Campaign, not {type(run).__name__}."
        )
    return (1.0,) if _is_result(run) else (-1.0,)


def _shared_reference(studies: Sequence[Study]) -> Floats | None:
    """In each objective, the worst of the studies' own, if any has one yet."""
    signs, found = signs_of(studies[0]), []
    for study in studies:
        (trace := StudyTrace(study)).update(study)
        if trace.front and trace.front.reference is not None:
            found.append(signs * trace.front.reference)
    return signs * np.max(found, axis=0) if found else None


def _records(run: Any, reference: Floats | None) -> list[Record]:
    if _is_result(run):
        return list(run["history"])
    if isinstance(run, Study):
        if (trace := StudyTrace(run)).front:
            trace.front.reference = reference
        return trace.update(run)[1] + trace.closing_records()
    scorer = run.refit if isinstance(run.refit, str) else "score"  # of scikit-learn's own search
    scores = run.cv_results_.get(f"mean_test_{scorer}", run.cv_results_.get("mean_test_score"))
    return [{"nfev": n, "best_value": best} for n, best in enumerate(np.fmax.accumulate(scores), 1)]
