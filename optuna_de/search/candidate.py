"""One setting of the estimator and its fits, and how a stored trial keeps them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, TypeAlias

import numpy as np
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState

from optuna_de._support.credentials import redact
from optuna_de.core.arrays import Floats
from optuna_de.core.records import CANDIDATE_ATTR
from optuna_de.search.racing import completed

FoldResult: TypeAlias = dict[str, Any]
"""What scikit-learn returns for one fold: scores, times, and `fit_error`."""

FITS_ATTR = "optuna_de.fits"
ERROR_ATTR = "error"
_FORMAT = 1


@dataclass(eq=False)
class Candidate:
    """Trial `number`.

    Attributes:
        order: The folds, in the order in which they count.
        fits: By fold. Once the candidate is finished, only those that count.
        stopped_by: The number of the leader against which it was stopped.
        trial: Its trial, once that is finished.
    """

    number: int
    params: dict[str, Any]
    order: list[int]
    fits: dict[int, FoldResult] = field(default_factory=dict)
    stopped_by: int | None = None
    trial: FrozenTrial | None = None

    @property
    def value(self) -> float:
        """Its trial's, or NaN."""
        return math.nan if self.trial is None or self.trial.value is None else self.trial.value

    @property
    def has_failed(self) -> bool:
        return any(fit["fit_error"] for fit in self.fits.values())

    def scores(self, refit: object) -> Floats:
        """The guiding scores in `order`, up to the first fold that has not been fitted."""
        fitted = takewhile(self.fits.__contains__, self.order)
        return np.array([_guiding_score(self.fits[fold], refit) for fold in fitted])

    def seconds(self, *kinds: str) -> float:
        """The mean per fold of "fit_time", "score_time" or their sum."""
        return sum(fit[kind] for fit in self.fits.values() for kind in kinds) / len(self.fits)

    def error(self) -> str:
        """Why it has no score, in a line."""
        trace = next(filter(None, (fit["fit_error"] for fit in self.fits.values())), None)
        if trace is None:
            return "the score is undefined"
        # After the last frame of a traceback comes the exception, which can have many lines.
        lines = trace.rpartition('\n  File "')[2].splitlines()[1:]
        return redact(next((line for line in lines if line[:1].strip()), trace.strip()))

    def by_fold(
        self, side: str, metric: str, leader: Candidate | None, error_score: float = math.nan
    ) -> Floats:
        """The "test" or "train" scores. If a `leader` stopped it, the rest are estimates."""
        # Release 0.1 kept only a candidate's mean.
        values = np.full(len(self.order), error_score if self.has_failed else self.value, float)
        for fold, fit in self.fits.items():
            if not fit["fit_error"]:
                score = fit[f"{side}_scores"]
                values[fold] = score[metric] if isinstance(score, dict) else score
        if leader is None or self.has_failed:
            return values
        was_run = np.isin(np.arange(len(values)), list(self.fits))
        return completed(values, was_run, leader.by_fold(side, metric, None))

    def description(self, leader: Candidate | None) -> dict[str, Any]:
        """The estimator's real values and the means of `cv_results_`, for the study's loggers."""
        attrs: dict[str, Any] = {CANDIDATE_ATTR: {k: _shown(v) for k, v in self.params.items()}}
        fits = [*self.fits.values(), *(leader.fits.values() if leader else ())]
        for side, metric in () if self.has_failed else scores_of(fits[0]):
            if all((side, metric) in scores_of(fit) for fit in fits):
                attrs[f"mean_{side}_{metric}"] = float(self.by_fold(side, metric, leader).mean())
        return attrs

    def to_json(self) -> dict[str, Any]:
        fits = {str(fold): _plain(fit) for fold, fit in self.fits.items()}
        return {"format": _FORMAT, "fits": fits, "stopped_by": self.stopped_by}

    @classmethod
    def stored(cls, trial: FrozenTrial, params: dict[str, Any], order: list[int]) -> Candidate:
        """A trial of `optuna-de tune` 0.1 has its score but no fits."""
        kept = trial.user_attrs.get(FITS_ATTR, {"format": _FORMAT, "fits": {}, "stopped_by": None})
        check_format(kept, _FORMAT)
        fits = {int(fold): fit for fold, fit in kept["fits"].items()}
        if trial.state == TrialState.RUNNING:
            return cls(trial.number, params, order, fits)
        return cls(trial.number, params, order, fits, kept["stopped_by"], trial)


def scores_of(fit: FoldResult) -> dict[tuple[str, str], float]:
    """By side and metric. A single metric is called "score"."""
    sides = {side: fit[f"{side}_scores"] for side in ("test", "train") if f"{side}_scores" in fit}
    named = {side: s if isinstance(s, dict) else {"score": s} for side, s in sides.items()}
    return {(side, metric): score for side in named for metric, score in named[side].items()}


def check_format(stored: Mapping[str, Any], newest: int) -> None:
    if stored["format"] > newest:
        raise ValueError("A newer optuna-de stored this search: upgrade to resume it.")


def stored_trials(storage: BaseStorage, name: str) -> list[FrozenTrial]:
    return storage.get_all_trials(storage.get_study_id_from_name(name), deepcopy=False)


def has_outcome(trial: FrozenTrial) -> bool:
    """Version 0.1 failed an interrupted trial too, but gave it no error."""
    return trial.state == TrialState.COMPLETE or (
        trial.state == TrialState.FAIL and ERROR_ATTR in trial.user_attrs
    )


def _shown(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float | None) else redact(str(value))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, str):
        return redact(value)
    return None if value is None else float(value)


def _guiding_score(fit: FoldResult, refit: object) -> float:
    """The metric that `refit` names, or else the first."""
    if fit["fit_error"] is not None:
        return math.nan
    scores = fit["test_scores"]
    if isinstance(scores, dict):
        is_named = isinstance(refit, str) and refit in scores
        scores = scores[refit] if is_named else next(iter(scores.values()))
    return float(scores)
