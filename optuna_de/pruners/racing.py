"""Racing: a trial stops once its first folds show that it is behind the leader.

`Race` is the rule. `DESearchCV` applies it to its candidates, and `RacingPruner` to a study.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from optuna import Study
from optuna.pruners import BasePruner
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.arrays import Floats, Mask
from optuna_de.study.metadata import is_repeat
from optuna_de.study.outcomes import outcome, signs_of

Scores: TypeAlias = Mapping[int, float]
"""By fold."""

_MARGIN = 0.5  # standard errors; a wider one rarely saves a winner, and costs many fits
_EARLY_SHARE = 0.2  # of the folds
_RIVALS = 8
FEWEST_TO_RELATE = 3  # complete trials, to see how reports bear on a value in another unit
_MOST_TO_RELATE = 30  # the first ones, which differ the most


@dataclass(frozen=True)
class Race:
    """What the complete trials say of a new one. Higher scores are better.

    Attributes:
        leader: The number of the complete trial with the best mean, or `None` before the first.
        best: The leader's scores.
        rivals: The scores of the latest other complete trials, which measure the noise.
    """

    leader: int | None = None
    best: Scores = field(default_factory=dict)
    rivals: tuple[Scores, ...] = ()

    def after(self, number: int, scores: Scores) -> Race:
        """The race once trial `number` is complete, with a finite score on every fold."""
        if self.leader is None:
            return Race(number, scores)
        if scores == self.best:  # the same model again says nothing of the noise
            return self
        if _by_fold(scores).mean() > _by_fold(self.best).mean():
            return Race(number, scores, (*self.rivals, self.best)[-_RIVALS:])
        return Race(self.leader, self.best, (*self.rivals, scores)[-_RIVALS:])

    @cached_property
    def noise(self) -> float:
        """The standard deviation, from fold to fold, of a trial's gap to the leader."""
        gaps = [self._gaps(dict(sorted(rival.items()))) for rival in self.rivals]
        samples = [each for each in gaps if len(each) > 1] or [_by_fold(self.best)]
        return float(np.median([each.std(ddof=1) for each in samples]))

    def is_hopeless(self, scores: Scores) -> Mask:
        """After each of these `scores` that the leader has too, whether the trial should stop."""
        folds, gaps = len(self.best), self._gaps(scores)
        if folds < 2:
            return np.zeros(len(gaps), dtype=bool)
        counts = np.arange(1, len(gaps) + 1)
        with np.errstate(invalid="ignore"):
            behind = np.cumsum(gaps) / counts
        # The standard error of the mean of k of K gaps, as an estimate of the mean of all K.
        error = self.noise * np.sqrt(1 / counts - 1 / folds)
        # Many small folds give many chances of a false stop, so the first need a wider margin.
        margin = _MARGIN * np.maximum(_EARLY_SHARE * folds / counts, 1)
        is_behind = ~(behind <= margin * error)  # so is a failed fit, whose score is NaN
        return is_behind & (counts < folds)

    def _gaps(self, scores: Scores) -> Floats:
        return np.array([self.best[fold] - scores[fold] for fold in scores if fold in self.best])


def mean_gaps(scores: Floats, leader: Floats, counts: Sequence[int]) -> Floats:
    """How far above the leader's mean each stopped trial's would have been.

    The plain mean of a trial's own scores would depend on how easy its folds were.

    Args:
        scores: Those of all the trials, one trial after the other.
        leader: The leader's score on the fold of each.
        counts: The number of scores of each trial, at least one.
    """
    trials = np.repeat(np.arange(len(counts)), counts)
    with np.errstate(invalid="ignore"):
        gaps: Floats = np.bincount(trials, scores - leader) / np.asarray(counts)
    return gaps


def estimated_scores(scores: Scores, leader: Scores) -> Floats:
    """A stopped trial's scores on all the `leader`'s folds, if their mean gap stayed as it is."""
    (gap,) = mean_gaps(_by_fold(scores), _by_fold({k: leader[k] for k in scores}), [len(scores)])
    return np.array([scores.get(fold, leader[fold] + float(gap)) for fold in sorted(leader)])


def concordance(a: Floats, b: Floats) -> float:
    """Kendall's tau, unscaled: the pairs that both order alike, less those that they do not."""
    return float(np.sum(np.sign(a[:, None] - a) * np.sign(b[:, None] - b)))


def _by_fold(scores: Scores) -> Floats:
    return np.array([scores[fold] for fold in sorted(scores)])


class RacingPruner(BasePruner):
    """Stops a trial once its first folds show that it is behind the best trial on the same folds.

    Report each fold's own score, with the fold's index as the step, and return their mean. The
    steps can also be seeds or problem instances, and can come in any order. It is best to start
    each trial on another fold. Nothing is pruned until one feasible trial is complete, or three if
    the value is not the mean.

    Example:
        >>> import optuna, statistics
        >>> def objective(trial):
        ...     x, losses = trial.suggest_float("x", -5, 5), []
        ...     for fold in [(trial.number + k) % 5 for k in range(5)]:
        ...         losses.append((x - fold / 10) ** 2)
        ...         trial.report(losses[-1], fold)
        ...         if trial.should_prune():
        ...             raise optuna.TrialPruned
        ...     return statistics.mean(losses)
        >>> sampler = optuna.samplers.RandomSampler(seed=0)
        >>> study = optuna.create_study(sampler=sampler, pruner=RacingPruner())
        >>> study.optimize(objective, n_trials=20)
        >>> sum(len(trial.intermediate_values) for trial in study.trials) < 50
        True
    """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        sign = -float(signs_of(study)[0])  # in a race, higher is better
        race = _race_of(study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,)), sign)
        stops = race.is_hopeless(_scores_of(trial, sign))
        return bool(len(stops) and stops[-1]) and not is_repeat(trial)


def _race_of(trials: Iterable[FrozenTrial], sign: float) -> Race:
    """Only trials with the most steps count, since an objective may return early when told to."""
    complete = [
        (trial, _finite(_scores_of(trial, sign))) for trial in trials if outcome(trial).is_feasible
    ]
    race, folds = Race(), max((len(scores) for _, scores in complete), default=0)
    complete = [(trial, scores) for trial, scores in complete if scores and len(scores) == folds]
    first = complete[:_MOST_TO_RELATE]
    means = np.array([_by_fold(scores).mean() for _, scores in first])
    if _values_follow(means, np.array([sign * trial.values[0] for trial, _ in first])):
        for trial, scores in complete:
            race = race.after(trial.number, scores)
    return race


def _values_follow(means: Floats, values: Floats) -> bool:
    """Whether better reports are known to give a better value. If not, a race stops the winners."""
    if np.allclose(means, values, rtol=1e-6, atol=0):
        return True
    agreement = concordance(means, values) if len(np.unique(values)) >= FEWEST_TO_RELATE else 0
    if agreement < 0:
        warnings.warn(
            "RacingPruner stops nothing while the reported scores run against the returned values, "
            "as an accuracy does against an error. Report the metric whose mean you return.",
            stacklevel=1,
        )
    return agreement > 0


def _scores_of(trial: FrozenTrial, sign: float) -> Scores:
    return {step: sign * value for step, value in trial.intermediate_values.items()}


def _finite(scores: Scores) -> Scores:
    """A complete trial's objective has left the others out of its mean."""
    return {fold: score for fold, score in scores.items() if math.isfinite(score)}
