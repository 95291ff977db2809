"""`cv_results_`, in which a stopped candidate has a row like any other."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection._validation import _warn_or_raise_about_fit_failures

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.search.candidate import Candidate, FoldResult
from optuna_de.study.metadata import read_metadata

_TIMES = ("fit_time", "score_time")


class Results:
    """The scores of finished candidates, by side ("test" or "train") and metric.

    Attributes:
        metrics: The names of several metrics, or `None` if there is a single score.
        is_whole: Which candidates were not stopped.
    """

    def __init__(self, candidates: Sequence[Candidate], folds: int, error_score: Any) -> None:
        self._candidates, self._folds = candidates, folds
        fits = [fit for candidate in candidates for fit in candidate.fits.values()]
        # Candidates that version 0.1 stored have no fits, and can have scores all the same.
        scored = [{"fit_error": None} for c in candidates if not c.fits and c.value > -math.inf]
        _warn_or_raise_about_fit_failures(fits + scored, error_score)
        self._error_score = math.nan if error_score == "raise" else error_score
        scores = (fit["test_scores"] for fit in fits)
        self.metrics = next((list(each) for each in scores if isinstance(each, dict)), None)
        self.is_whole: Mask = np.array([c.stopped_by is None for c in candidates])
        self._was_run = np.array([[fold in c.fits for fold in range(folds)] for c in candidates])

    def table(self, format_results: Callable[..., Any], sides: Sequence[str], race: bool) -> Any:
        """Has scikit-learn lay out every fold, estimates included, and then takes those out."""
        names = self.metrics or ["score"]
        scores = {(side, name): self._completed(side, name) for side in sides for name in names}
        fits = [
            self._fit(row, fold, scores)
            for row in range(len(self._candidates))
            for fold in range(self._folds)
        ]
        more = {"generation": [_generation(candidate) for candidate in self._candidates]}
        if race or not self.is_whole.all():
            more["n_folds"] = [len(c.fits) or self._folds for c in self._candidates]
        table = format_results([c.params for c in self._candidates], self._folds, fits, more)
        for (side, name), values in scores.items():
            for fold in range(self._folds):
                table[f"split{fold}_{side}_{name}"][~self._was_run[:, fold]] = np.nan
            for row in np.flatnonzero(~self.is_whole):
                with np.errstate(invalid="ignore"):
                    table[f"std_{side}_{name}"][row] = values[row, self._was_run[row]].std()
            if side == "test" and not self.is_whole.all():
                table[f"rank_test_{name}"] = self._ranks(table[f"mean_test_{name}"])
        return table

    def _fit(self, row: int, fold: int, scores: Mapping[tuple[str, str], Floats]) -> FoldResult:
        candidate = self._candidates[row]
        fit: FoldResult = {}
        for kind in _TIMES:
            if fold in candidate.fits:
                fit[kind] = candidate.fits[fold][kind]
            else:
                fit[kind] = candidate.seconds(kind) if candidate.fits else math.nan
        for (side, name), values in scores.items():
            fit.setdefault(f"{side}_scores", {})[name] = values[row, fold]
        return fit

    def _completed(self, side: str, name: str) -> Floats:
        """By candidate and fold, with estimates for the folds that were not run."""
        numbered: dict[int | None, Candidate] = {c.number: c for c in self._candidates}
        return np.array(
            [
                candidate.by_fold(side, name, numbered.get(candidate.stopped_by), self._error_score)
                for candidate in self._candidates
            ]
        )

    def _ranks(self, means: Floats) -> Any:
        """The whole candidates, then the stopped ones, then those without a score."""
        has_score = ~np.isnan(means)
        tiers = np.where(has_score, ~self.is_whole, 2)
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
