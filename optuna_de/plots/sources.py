"""Reads the records that the pictures draw from results, studies, searches and campaigns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from optuna import Study

from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record
from optuna_de.plots.canvas import is_campaign
from optuna_de.samplers.trace import StudyTrace, study_records
from optuna_de.study.outcomes import outcome, signs_of

Traces: TypeAlias = Sequence[Sequence[Record]]
"""The records of each of an algorithm's runs."""

_NOTHING_YET = "There is nothing to draw yet: run the optimization first."


def traces_of(source: Any) -> dict[str, dict[str, Traces]]:
    """The runs' records, by problem and algorithm."""
    if is_campaign(source):
        return {
            problem: {
                a: [run.trace for run in source.runs_of(a, problem)] for a in source.algorithms
            }
            for problem in source.problems
        }
    if isinstance(study := _as_study(source), Study):
        records = study_records(study)
    elif _is_result(source):
        records = source["history"]
    else:
        raise TypeError(
            "Expected a Result, a study, a fitted search or a Campaign, not "
            f"{type(source).__name__}."
        )
    if not records:
        raise ValueError(_NOTHING_YET)
    return {"": {"": [records]}}


def unit_of(source: Any) -> str:
    """What its runs spend: "evaluations", "trials" or "steps"."""
    if is_campaign(source):
        return str(source.unit)
    is_standalone = any(_is_result(run) for runs in _by_label(source).values() for run in runs)
    return "evaluations" if is_standalone else "trials"


def best_traces(source: Any) -> tuple[str, dict[str, Traces]]:
    """The metric that shows the progress of one or several runs, and their records by label."""
    groups = _by_label(source)
    runs = [_as_study(run) for group in groups.values() for run in group]
    if not runs or not all(groups.values()):
        raise ValueError("There is nothing to draw: give at least one result, study or search.")
    if len({_directions(run) for run in runs}) > 1:
        raise ValueError(
            "These runs differ in their objectives' directions, so they cannot share a chart. A "
            "search maximizes its score: draw it beside studies that maximize too."
        )
    reference = _shared_reference(runs) if len(_directions(runs[0])) > 1 else None
    traces = {
        label: [_progress(_as_study(run), reference) for run in group]
        for label, group in groups.items()
    }
    return "best_value" if reference is None else "hypervolume", dict(traces)


def _is_result(source: Any) -> bool:
    return isinstance(source, Mapping) and "history" in source and "nfev" in source


def _as_study(source: Any) -> Any:
    return getattr(source, "study_", source)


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


def _directions(run: Any) -> tuple[float, ...]:
    if isinstance(run, Study):
        return tuple(signs_of(run))
    if not _is_result(run) and not hasattr(run, "cv_results_"):
        raise TypeError(
            f"Expected a Result, a study, a fitted search or a Campaign, not {type(run).__name__}."
        )
    return (1.0,) if _is_result(run) else (-1.0,)


def _shared_reference(studies: Sequence[Study]) -> Floats:
    """In each objective, the worst of the studies' own."""
    signs, found = signs_of(studies[0]), []
    for study in studies:
        (trace := StudyTrace(study)).update(study)
        if trace.front and trace.front.reference is not None:
            found.append(signs * trace.front.reference)
    if not found:
        raise ValueError("A hypervolume needs ten feasible trials: run more of them first.")
    reference: Floats = signs * np.max(found, axis=0)
    return reference


def _progress(run: Any, reference: Floats | None) -> list[Record]:
    """A study or a search gets a record for each trial, whatever its sampler."""
    if _is_result(run):
        records = list(run["history"])
    elif not isinstance(run, Study):  # one of scikit-learn's own searches
        metric = run.refit if isinstance(run.refit, str) else "score"
        column = run.cv_results_.get(f"mean_test_{metric}", run.cv_results_.get("mean_test_score"))
        records = [
            {"nfev": n, "best_value": b} for n, b in enumerate(np.fmax.accumulate(column), 1)
        ]
    elif reference is None:
        (sign,), records, best = signs_of(run), [], math.inf
        for trial in run.get_trials(deepcopy=False):
            if trial.state.is_finished():
                best = min(best, outcome(trial, sign).feasible_value)
                shown = sign * best if best < math.inf else math.nan
                records.append({"nfev": trial.number + 1, "best_value": shown})
    else:
        trace = StudyTrace(run)
        assert trace.front is not None
        trace.front.reference = reference
        records = trace.update(run)[1] + trace.closing_records()
    if not records:
        raise ValueError(_NOTHING_YET)
    return records
