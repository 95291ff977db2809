"""`cv_results_`, in which a stopped candidate has a row like any other."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection._validation import _warn_or_raise_about_fit_failures

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.search.candidates import Candidate, Fit
from optuna_de.study.metadata import read_metadata

_TIMES = ("fit_time", "score_time")


class Results:
    """The scores of finished candidates, by side ("test" or "train") and metric.

    Attributes:
        metrics: The names of several metrics, or `None` if there is a single score.
        is_complete: Which candidates were not stopped.
    """

    def __init__(self, candidates: Sequence[Candidate], folds: int, error_score: Any) -> None:
        self._candidates, self._folds = candidates, folds
        fits = [fit for candidate in candidates for fit in candidate.fits.values()]
        _warn_or_raise_about_fit_failures(fits, error_score)
        self._error_score = math.nan if error_score == "raise" else error_score
        scores = (fit["test_scores"] for fit in fits)
        self.metrics = next((list(each) for each in scores if isinstance(each, dict)), None)
        self.is_complete: Mask = np.array([c.stopped_by is None for c in candidates])

    def table(self, format_results: Callable[..., Any], sides: Sequence[str], race: bool) -> Any:
        """Has scikit-learn lay out every fold, estimates included, and then takes those out."""
        candidates, folds, names = self._candidates, range(self._folds), self.metrics or ["score"]
        scores = {(side, name): self._scores(side, name) for side in sides for name in names}
        fits = [self._fit(row, fold, scores) for row in range(len(candidates)) for fold in folds]
        more = {"generation": [_generation(candidate) for candidate in candidates]}
        if race:
            more["n_folds"] = [len(candidate.fits) for candidate in candidates]
        table = format_results([c.params for c in candidates], self._folds, fits, more)
        was_run = np.array([[fold in c.fits for fold in folds] for c in candidates])
        for (side, name), values in scores.items():
            for fold in folds:
                table[f"split{fold}_{side}_{name}"][~was_run[:, fold]] = np.nan
            for row in np.flatnonzero(~self.is_complete):
                with np.errstate(invalid="ignore"):
                    table[f"std_{side}_{name}"][row] = values[row, was_run[row]].std()
            if side == "test" and not self.is_complete.all():
                table[f"rank_test_{name}"] = self._ranks(table[f"mean_test_{name}"])
        return table

    def _scores(self, side: str, name: str) -> Floats:
        """By candidate and fold, with estimates for the folds that were not run."""
        numbered: dict[int | None, Candidate] = {c.number: c for c in self._candidates}
        return np.array(
            [
                candidate.by_fold(side, name, numbered.get(candidate.stopped_by), self._error_score)
                for candidate in self._candidates
            ]
        )

    def _fit(self, row: int, fold: int, scores: Mapping[tuple[str, str], Floats]) -> Fit:
        candidate = self._candidates[row]
        own = candidate.fits.get(fold)
        fit: Fit = {kind: own[kind] if own else candidate.seconds(kind) for kind in _TIMES}
        for (side, name), values in scores.items():
            fit.setdefault(f"{side}_scores", {})[name] = values[row, fold]
        return fit

    def _ranks(self, means: Floats) -> Any:
        """The complete candidates, then the stopped ones, then those without a score."""
        has_score = ~np.isnan(means)
        tiers = np.where(has_score, ~self.is_complete, 2)
        keys = np.column_stack([tiers, np.where(has_score, -means, 0.0)])
        _, groups, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        return (np.cumsum(sizes) - sizes + 1)[groups.ravel()].astype(np.int32)


def rows_of(table: Mapping[str, Any], rows: Indices) -> dict[str, Any]:
    return {
        name: [column[row] for row in rows] if isinstance(column, list) else column[rows]
        for name, column in table.items()
    }


def _generation(candidate: Candidate) -> int:
    metadata = read_metadata(candidate.trial) if candidate.trial else None
    return metadata.generation if metadata else 0
