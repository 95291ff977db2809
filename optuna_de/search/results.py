"""Writes `cv_results_`, where a stopped candidate has a row like any other, and reads it back."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.base import is_classifier, is_regressor
from sklearn.model_selection._validation import _warn_or_raise_about_fit_failures

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.search.candidates import Candidate, Fit
from optuna_de.search.space import SearchSpace
from optuna_de.study.metadata import read_metadata
from optuna_de.verdict.folds import PairedFolds, Untuned, ceiling_of


def named_metrics(candidates: Sequence[Candidate]) -> list[str] | None:
    """`None` if there is a single score. What a callable scorer returns shows only in the fits."""
    scores = (fit["test_scores"] for candidate in candidates for fit in candidate.fits.values())
    return next((list(each) for each in scores if isinstance(each, dict)), None)


def results_table(search: Any, candidates: Sequence[Candidate]) -> dict[str, Any]:
    """Has scikit-learn lay out every fold, estimates included, and then takes those out."""
    ran = [fit for candidate in candidates for fit in candidate.fits.values()]
    _warn_or_raise_about_fit_failures(ran, search.error_score)
    error_score = math.nan if search.error_score == "raise" else search.error_score
    folds = range(search.n_splits_)
    scores = {
        (side, name): np.array([each.estimates(side, name, error_score) for each in candidates])
        for side in (("test", "train") if search.return_train_score else ("test",))
        for name in named_metrics(candidates) or ["score"]
    }
    fits = [_times(candidate, fold) for candidate in candidates for fold in folds]
    for (side, name), values in scores.items():
        for fit, score in zip(fits, values.flat, strict=True):
            fit.setdefault(f"{side}_scores", {})[name] = score
    more = {"generation": [_generation(candidate) for candidate in candidates]}
    if search.race:
        more["n_folds"] = [len(candidate.fits) for candidate in candidates]
    params = [candidate.params for candidate in candidates]
    table: dict[str, Any] = search._format_results(params, len(folds), fits, more)

    was_run = np.array([[fold in candidate.fits for fold in folds] for candidate in candidates])
    is_stopped = np.array([candidate.leader is not None for candidate in candidates])
    for (side, name), values in scores.items():
        for fold in folds:
            table[f"split{fold}_{side}_{name}"][~was_run[:, fold]] = np.nan
        for row in np.flatnonzero(is_stopped):
            with np.errstate(invalid="ignore"):
                table[f"std_{side}_{name}"][row] = values[row, was_run[row]].std()
        if side == "test" and is_stopped.any():
            table[f"rank_test_{name}"] = _ranks(table[f"mean_test_{name}"], is_stopped)
    return table


def _times(candidate: Candidate, fold: int) -> Fit:
    """A fold that was not run has the mean of the others."""
    own, kinds = candidate.fits.get(fold), ("fit_time", "score_time")
    return {kind: own[kind] if own else candidate.seconds(kind) for kind in kinds}


def _generation(candidate: Candidate) -> int:
    metadata = read_metadata(candidate.trial) if candidate.trial else None
    return metadata.generation if metadata else 0


def _ranks(means: Floats, is_stopped: Mask) -> Any:
    """The complete candidates, then the stopped ones, then those without a score."""
    places = rankdata(-means, nan_policy="omit") + len(means) * is_stopped
    return rankdata(np.nan_to_num(places, nan=np.inf), "min").astype(np.int32)


def rows_of(table: Mapping[str, Any], rows: Indices) -> dict[str, Any]:
    return {
        name: [column[row] for row in rows] if isinstance(column, list) else column[rows]
        for name, column in table.items()
    }


def folds_of(
    search: Any, own: Mapping[str, Any], moved: Sequence[str], test_ratio: float
) -> PairedFolds | None:
    """From the fitted attributes alone, which are all that a pickle has.

    `own` are the estimator's own settings, encoded, of which some have `moved` into the space.
    """
    table, trials = vars(search).get("cv_results_", {}), search.study_.get_trials(deepcopy=False)
    if len(trials) != len(table.get("params", ())) or search.n_splits_ < 2:
        return None
    metrics = [k.removeprefix("mean_test_") for k in table if k.startswith("mean_test_")]
    metric = search.refit if search.refit in metrics else metrics[0]
    rows = np.transpose([table[f"split{k}_test_{metric}"] for k in range(search.n_splits_)])
    scores = {
        trial.number: row
        for trial, row in zip(trials, rows, strict=True)
        if trial.value is not None and np.isfinite(row).any()
    }
    complete = [number for number in scores if np.isfinite(scores[number]).all()]
    best = max(complete, key=lambda number: scores[number].mean(), default=-1)
    if (winner := int(getattr(search, "best_index_", best))) not in complete:
        return None
    params, untuned = table["params"], None
    if same := [n for n in complete if own and own.items() <= trials[n].params.items()]:
        untuned = Untuned(scores[same[0]], {name: params[same[0]][name] for name in moved})
    names = SearchSpace(search.param_distributions).names()
    ceiling = ceiling_of(_scoring(search, metric))
    ceiling = ceiling if np.nanmax(rows) <= ceiling else math.inf
    return PairedFolds(scores, winner, params[winner], names, untuned, ceiling, test_ratio)


def _scoring(search: Any, metric: str) -> object:
    """The scorer behind a metric, or its name."""
    scoring = search.scoring
    if isinstance(scoring, dict):
        return scoring.get(metric)
    if scoring is None and (is_classifier(search) or is_regressor(search)):
        return "accuracy"  # or R², unless the estimator has a score of its own
    return metric if isinstance(scoring, list | tuple | set) else scoring
