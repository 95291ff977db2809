"""Measures of runs: regret, running times, and a setting's gap to the default.

The running times are defined in Hansen and others, "COCO: Performance Assessment".
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from optuna_de.campaigns.job import RunResult
from optuna_de.core.arrays import Floats, Mask
from optuna_de.problems.tuning_task import SIGNS

ERROR_TARGETS = np.logspace(2, -8, 51)  # COCO's
SHARE_TARGETS = np.logspace(0, -5, 51)  # of the way from the best value to a typical first one
ROUNDING = 1e-13  # relative differences this small come from floating point
_NEGLIGIBLE = 1e-3  # a regret below this is as good as none
_RESAMPLES, _FEWEST_RUNS = 1000, 3  # for an interval
_DECADES = 3.0  # no run counts as more than this many powers of ten better or worse


@dataclass(frozen=True)
class Scale:
    """A task's regret is 0 at its `best` value and 1 at a `typical` one."""

    best: float
    typical: float

    @classmethod
    def of(cls, runs: Sequence[RunResult]) -> Scale:
        """From the best value of all `runs` to the median of their first results."""
        sign = SIGNS[str(runs[0].direction)]
        each = [[sign * record["best_value"] for record in run.trace] for run in runs]
        results = [finite for losses in each if (finite := list(filter(math.isfinite, losses)))]
        if not results:
            return cls(0.0, sign)
        best, firsts = min(map(min, results)), np.array([losses[0] for losses in results])
        # Where most first trials hit the best value already, the others give the unit.
        typical = np.median(firsts[firsts > best]) if firsts.max() > best else best + abs(best) + 1
        return cls(sign * best, sign * float(typical))

    def regrets(self, values: Floats) -> Floats:
        """Of runs with these best `values`. None is above 1, which a run without a result has."""
        regrets = ((values - self.best) / (self.typical - self.best)).clip(0, 1)
        return np.where(np.isnan(regrets), 1.0, regrets)

    def figure(self, values: Floats) -> Floats:
        """One positive figure for the runs along the last axis."""
        pooled: Floats = self.regrets(values).mean(axis=-1) + _NEGLIGIBLE
        return pooled


def _log_figures(scale: Scale, values: Floats, task: int) -> Floats:
    """The log of the figure of runs with these best `values`, and then of their resamples.

    Samplers with as many runs get the same resamples of a `task`, so their seeds stay paired.
    """
    draws = np.random.default_rng(task).choice(values, (_RESAMPLES, len(values)))
    logs: Floats = np.log(scale.figure(np.vstack([values, draws])))
    return logs


def regret_table(
    values: Mapping[str, Sequence[Floats]], scales: Sequence[Scale], against: str
) -> pd.DataFrame:
    """`Campaign.regrets`, from each algorithm's best `values` on the tasks of the `scales`."""

    def logs(algorithm: str, runs: int) -> Floats:
        tasks = enumerate(zip(scales, values[algorithm], strict=True))
        return np.array([_log_figures(scale, own[:runs], task) for task, (scale, own) in tasks])

    rows = {}
    counts = {algorithm: min(map(len, own)) for algorithm, own in values.items()}
    for algorithm, runs in counts.items():
        # The log of a mean of fewer runs tends to be lower, so both sides get as many.
        shared = min(runs, counts[against])
        ratios = logs(algorithm, shared) - logs(against, shared)
        rows[algorithm] = {
            **_with_interval("regret", logs(algorithm, runs), runs),
            **_with_interval("ratio", ratios, shared),
            "ahead": int((ratios[:, 0] < -1e-12).sum()),
            "behind": int((ratios[:, 0] > 1e-12).sum()),
            "worst": math.exp(ratios[:, 0].max()),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("algorithm")


def _with_interval(name: str, logs: Floats, runs: int) -> dict[str, float]:
    """Student's interval on the resamples' deviation; their percentiles would be too narrow."""
    means, reach = logs.mean(axis=0), math.nan
    if runs >= _FEWEST_RUNS:
        error = means[1:].std() * math.sqrt(runs / (runs - 1))
        reach = error * stats.t.ppf(0.975, len(logs) * (runs - 1))
    figure, low, high = np.exp(means[0] + np.array([0, -reach, reach]))
    return {name: figure, f"{name}_low": low, f"{name}_high": high}


def hitting_times(evaluations: Floats, losses: Floats, targets: ArrayLike) -> Floats:
    """For each target, the first of the `evaluations` at which the falling `losses` reach it."""
    times: Floats = np.append(evaluations, np.inf)[(-losses).searchsorted(-np.asarray(targets))]
    return times


def expected_running_time(times: Floats, spent: Sequence[int]) -> float:
    """The evaluations of all runs until they hit the target or ended, per run that hit it."""
    is_hit = np.isfinite(times)
    return float(np.where(is_hit, times, spent).sum() / is_hit.sum()) if is_hit.any() else math.inf


def within_rounding(losses: ArrayLike, lowest: ArrayLike) -> Mask:
    """Without an optimum there is no tolerance, and the last bit would decide who wins."""
    with np.errstate(invalid="ignore"):  # either may be infinite
        gaps = np.subtract(losses, lowest)
    is_tied: Mask = np.isfinite(gaps) & (gaps <= ROUNDING * np.abs(lowest))
    return is_tied


def log_ratios(errors: Floats, defaults: Floats, tolerance: float) -> Floats:
    """log10 of each error over the default's on the same problem and seed, within ±3."""
    floored = np.clip([errors, defaults], max(tolerance, 1e-300), 1e300)
    ratios: Floats = np.clip(np.log10(floored[0]) - np.log10(floored[1]), -_DECADES, _DECADES)
    return ratios


def rank_gaps(losses: Floats, defaults: Floats) -> Floats:
    """Each run's rank less the default's on the same seed, among both's runs on a task (a row).

    It is scaled so that a row's mean is Cliff's delta: the chance that a run is worse than one of
    the default's, less the chance that it is better. Only the order of the values counts.
    """
    own, default = np.hsplit(stats.rankdata(np.hstack([losses, defaults]), axis=1), 2)
    gaps: Floats = (own - default) / losses.shape[1]
    return gaps
