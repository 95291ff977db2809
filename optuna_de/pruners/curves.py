"""Learning curve extrapolation: where a trial would end, judged by the complete trials.

`CurvePruner` stops a trial by an optimistic extrapolation, and the samplers value a pruned trial
by a typical one.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from optuna import Study
from optuna.pruners import BasePruner
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.arrays import Floats
from optuna_de.pruners.racing import FEWEST_TO_RELATE, concordance, mean_gaps
from optuna_de.study.metadata import is_repeat
from optuna_de.study.outcomes import outcome, signs_of

_LEADERS = 5  # the best complete trials, whose gains bound those of a new one
_OTHERS = 25  # more complete trials, of all ranks, that show how poorer ones go on
_NEIGHBOURS = 3  # the complete trials nearest to a pruned one, which it is taken to follow
_PACE_KEPT = 0.4  # of a trial's own recent pace, up to the end; curves flatten
_LONGER = 3  # times the longest training so far, where their lengths differ
_RECENT = 0.1  # the share of a trial's reports that give its present level
_WARM_UP = 0.02  # of the steps; earlier reports show the initial weights, and little else
_LARGEST_REPORT = 1e100  # so that no product of a report and a step overflows


class Curve(NamedTuple):
    """A trial's finite reports in the order of their steps, signed so that lower is better."""

    steps: Floats
    values: Floats

    @classmethod
    def of(cls, reports: Mapping[int, float], sign: float) -> Curve:
        steps = np.fromiter(reports, float, len(reports))
        values = np.fromiter(reports.values(), float, len(reports))
        order = steps.argsort(kind="stable")
        order = order[np.isfinite(values[order])]
        return cls(steps[order], sign * values[order].clip(-_LARGEST_REPORT, _LARGEST_REPORT))


class _Link(NamedTuple):
    """How the value that a trial returns follows from its reports.

    Attributes:
        summary: The "best", "last" or "mean" report, whichever the value follows.
        sign: -1 if the reports run against the study's direction, as a loss beside an accuracy.
        slope: The change in the value for a unit of the summary.
        is_known: Whether the complete trials show that a better summary means a better value.
    """

    summary: str
    sign: float = 1.0
    slope: float = 1.0
    is_known: bool = True

    def summarize(self, curves: Sequence[Curve]) -> Floats:
        reports = [self.sign * curve.values for curve in curves]
        if self.summary == "last":
            return np.array([each[-1] for each in reports])
        return np.array([each.min() if self.summary == "best" else each.mean() for each in reports])


def _link(curves: Sequence[Curve], values: Floats) -> _Link:
    """For complete trials, from the best to the worst. A tie goes to the cautious "best"."""
    links = [_Link(summary) for summary in ("best", "last", "mean")]
    for link in links:
        if np.allclose(link.summarize(curves), values, rtol=1e-6, atol=0):
            return link
    has_enough = len(np.unique(values)) >= FEWEST_TO_RELATE
    # Training improves the reports, so their trend checks a direction that few values may mistake.
    is_rising = np.median([np.median(c.values) - c.values[0] for c in curves[:_LEADERS]]) > 0
    if has_enough and is_rising:
        links += [link._replace(sign=-1.0) for link in links]
    agreements = [concordance(link.summarize(curves), values) for link in links]
    link = links[int(np.argmax(agreements))]
    is_known = has_enough and max(agreements) > 0 and is_rising == (link.sign < 0)
    return link._replace(slope=_slope(link.summarize(curves), values), is_known=bool(is_known))


def _slope(summaries: Floats, values: Floats) -> float:
    """The ratio of their typical distances from the best trial, which outliers do not move."""
    if (differ := summaries != summaries[0]).any():
        summaries, values = summaries[differ] - summaries[0], values[differ] - values[0]
    # Where no two summaries differ, this takes the two units to share their zero.
    run, rise = float(np.median(np.abs(summaries))), float(np.median(np.abs(values)))
    return rise / run if rise and run else 1.0


class Extrapolation:
    """What complete trials, with these `curves` and returned `values`, say of another.

    No curve may be empty, and the values are finite and signed as the curves are. They may be in
    another unit than the reports, or be another metric.
    """

    def __init__(self, curves: Sequence[Curve], values: Floats) -> None:
        ranked = values.argsort(kind="stable")
        rest = ranked[_LEADERS:]
        spaced = np.linspace(0, len(rest) - 1, min(len(rest), _OTHERS)).astype(int)
        chosen = np.append(ranked[:_LEADERS], rest[spaced])
        self._curves = [curves[index] for index in chosen]
        values = values[chosen].clip(-_LARGEST_REPORT, _LARGEST_REPORT)
        self._ends = [float(curve.steps[-1]) for curve in self._curves]
        self._link = _link(self._curves, values)
        self._summaries, self._best = self._link.summarize(self._curves), float(values[0])
        # The worst summary that could win, since another metric follows the reports only loosely.
        to_best = (values[:_LEADERS] - self._best) / self._link.slope
        self._target = float((self._summaries[:_LEADERS] - to_best).max())

    def finals(self, curves: Sequence[Curve]) -> Floats:
        """The values that the trials with these `curves`, none empty, would have returned."""
        link = self._link
        if link.summary == "mean":  # the steps are folds, and some are harder than others
            steps, reports = np.concatenate(curves, axis=1)
            leader = np.interp(steps, *self._curves[0])
            counts = [len(curve.steps) for curve in curves]
            ends = self._summaries[0] + link.sign * mean_gaps(reports, leader, counts)
        else:
            steps, reports = np.array([(c.steps[-1], link.sign * c.values[-1]) for c in curves]).T
            gains = self._gains(steps)
            distances = np.abs(self._summaries[:, None] + gains - reports)
            nearest = distances.argsort(axis=0, kind="stable")[:_NEIGHBOURS]
            ends = reports - np.median(np.take_along_axis(gains, nearest, axis=0), axis=0)
            if link.summary == "best":
                ends = np.minimum(ends, link.summarize(curves))
        finals: Floats = self._best + link.slope * (ends - self._summaries[0])
        return finals

    def is_hopeless(self, curve: Curve, reported: Collection[int]) -> bool:
        """Whether a trial cannot catch up, even on a lenient view.

        It has `reported` at these steps, of which its `curve` has those with a finite value.
        """
        step = max(reported)
        # Stopping where a training ends would save nothing, and lose its value.
        if not self._link.is_known or step in self._ends:
            return False
        steps, reports = curve.steps, self._link.sign * curve.values
        if self._link.summary == "best" and (reports <= self._target).any():
            return False
        if not len(steps) or steps[-1] < step:  # not finite: broken, if the leader had scores
            since, leader = steps[-1] if len(steps) else -1, self._curves[0].steps
            missed = np.count_nonzero((since < leader) & (leader <= step))
            return bool(missed >= 2 and sum(each > since for each in reported) >= 2)
        start = max(each.steps[0] for each in self._curves[:_LEADERS])
        if len(steps) < 2 or step < start + _WARM_UP * (self._ends[0] - start):
            return False
        return self._lower_bound(steps, reports) > self._target

    def _lower_bound(self, steps: Floats, reports: Floats) -> float:
        """The present level, less its noise, and less the leaders' gain or that of its own pace."""
        step, ends = steps[-1], self._ends
        # Unless all trainings are equally long, this one may be far longer than any so far.
        is_fixed = len(ends) > 1 and min(ends) == max(ends) > step
        horizon = ends[0] if is_fixed else _LONGER * max(*ends, step)
        recent, middle = max(2, int(_RECENT * len(steps))), (len(steps) - 1) // 2
        level = reports[-recent:].min()
        pace = (reports[middle : middle + recent - 1].max() - level) / (step - steps[middle])
        own_gain = _PACE_KEPT * pace * (horizon - step)
        gain = max(0.0, own_gain, self._gains(steps[-1:], _LEADERS).max())
        changes = np.diff(reports[middle:])
        noise = (np.abs(changes).sum() - abs(changes.sum())) / (2 * len(changes))  # 0 for a trend
        return float(level - noise - gain)

    def _gains(self, steps: Floats, count: int | None = None) -> Floats:
        """What each of the best `count` complete trials still gained from each of these steps."""
        reports = np.array([np.interp(steps, *curve) for curve in self._curves[:count]])
        gains: Floats = self._link.sign * reports - self._summaries[:count, None]
        return gains


class CurvePruner(BasePruner):
    """Stops a trial only when its learning curve cannot reach the best trial's result.

    It credits a trial with the most that any of the five best trials still gained from the same
    step, or with a part of its own recent pace if that is more. So a slow starter survives, which
    `MedianPruner` would stop. It needs no setting, and works with any sampler.

    Report a validation score after each epoch or each few rounds. Return the last report, the best
    one, or another metric. Nothing is pruned until one feasible trial is complete, or three if the
    value is another metric.

    Example:
        >>> import optuna
        >>> def objective(trial):
        ...     floor = trial.suggest_float("x", -5, 5) ** 2
        ...     for epoch in range(20):
        ...         trial.report(loss := floor + 1 / (epoch + 1), epoch)
        ...         if trial.should_prune():
        ...             raise optuna.TrialPruned
        ...     return loss
        >>> sampler = optuna.samplers.RandomSampler(seed=0)
        >>> study = optuna.create_study(sampler=sampler, pruner=CurvePruner())
        >>> study.optimize(objective, n_trials=30)
        >>> sum(len(trial.intermediate_values) for trial in study.trials) < 300
        True
    """

    # The last extrapolation, with what tells its complete trials from any others.
    _cache: tuple[object, Extrapolation | None] = (None, None)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        complete = study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))
        if not complete or not (reports := trial.intermediate_values):
            return False
        sign, latest = float(signs_of(study)[0]), complete[-1]
        key = study.study_name, sign, len(complete), latest.datetime_complete, latest.value
        cached, extrapolation = self._cache
        if cached != key:
            extrapolation = _extrapolation(complete, sign)
            self._cache = key, extrapolation
        if extrapolation is None:
            return False
        curve = Curve.of(reports, sign)
        return extrapolation.is_hopeless(curve, reports.keys()) and not is_repeat(trial)


def _extrapolation(complete: Sequence[FrozenTrial], sign: float) -> Extrapolation | None:
    curves, values = [], []
    for trial in complete:
        result, curve = outcome(trial, sign), Curve.of(trial.intermediate_values, sign)
        if result.is_feasible and len(curve.steps):
            curves.append(curve)
            values.append(result.value)
    return Extrapolation(curves, np.array(values)) if curves else None
