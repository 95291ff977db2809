"""Regret, which says by how much one sampler leads another over many tasks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from optuna_de.core.arrays import Floats

_RESAMPLES, _FEWEST_RUNS = 1000, 3  # for an interval


@dataclass(frozen=True)
class Scale:
    """A task's regret is 0 at its `best` value and 1 at a `typical` one.

    A subclass can pool runs in another way with `figure`, and compare them with `log_ratio`.
    """

    best: float
    typical: float
    negligible: ClassVar[float] = 1e-3  # a regret below this is as good as none

    def regrets(self, values: Floats) -> Floats:
        """Of runs with these best `values`. None is above 1, which a run without a result has."""
        regrets = ((values - self.best) / (self.typical - self.best)).clip(0, 1)
        return np.where(np.isnan(regrets), 1.0, regrets)

    def figure(self, values: Floats) -> Floats:
        """One positive figure for the runs along the last axis."""
        pooled: Floats = self.regrets(values).mean(axis=-1) + self.negligible
        return pooled

    def log_ratio(self, own: Floats, other: Floats) -> Floats:
        """Of two figures, given as logs."""
        return own - other


def regret_ratios(
    values: Mapping[str, Sequence[Floats]], scales: Mapping[str, Scale], against: str
) -> pd.DataFrame:
    """Each algorithm's regret and its ratio to another's, as geometric means over the tasks.

    Args:
        values: For each algorithm, its runs' best values on each task, in the order of the seeds.
        scales: Each task's `Scale` by its name, in the order of the `values`.
        against: The algorithm that the ratios are to.

    Returns:
        The table of `Campaign.regrets`, with the number of `runs`, and as `lost` the tasks on which
        an algorithm is behind beyond chance.
    """
    counts = {algorithm: min(map(len, own)) for algorithm, own in values.items()}

    def logs(algorithm: str, runs: int) -> Floats:
        tasks = enumerate(zip(scales.values(), values[algorithm], strict=True))
        return np.array([_log_figures(scale, own[:runs], task) for task, (scale, own) in tasks])

    rows = {}
    for algorithm, runs in counts.items():
        # The log of a mean of fewer runs tends to be lower, so both sides get as many.
        shared = min(runs, counts[against])
        pairs = zip(scales.values(), logs(algorithm, shared), logs(against, shared), strict=True)
        by_task = np.array([scale.log_ratio(own, other) for scale, own, other in pairs])
        lows = [_with_interval("ratio", row[None], shared)["ratio_low"] for row in by_task]
        rows[algorithm] = {
            **_with_interval("regret", logs(algorithm, runs), runs),
            **_with_interval("ratio", by_task, shared),
            "ahead": int((by_task[:, 0] < -1e-12).sum()),
            "behind": int((by_task[:, 0] > 1e-12).sum()),
            "worst": math.exp(by_task[:, 0].max()),
            "runs": runs,
            "lost": " ".join(task for task, low in zip(scales, lows, strict=True) if low > 1),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("algorithm")


def _log_figures(scale: Scale, values: Floats, task: int) -> Floats:
    """The log of the figure of runs with these best `values`, and then of their resamples.

    Algorithms with as many runs get the same resamples of a `task`, so their seeds stay paired.
    """
    draws = np.random.default_rng(task).choice(values, (_RESAMPLES, len(values)))
    logs: Floats = np.log(scale.figure(np.vstack([values, draws])))
    return logs


def _with_interval(name: str, logs: Floats, runs: int) -> dict[str, float]:
    """Student's interval on the resamples' deviation; their percentiles would be too narrow."""
    means, reach = logs.mean(axis=0), math.nan
    if runs >= _FEWEST_RUNS:
        error = means[1:].std() * math.sqrt(runs / (runs - 1))
        reach = error * stats.t.ppf(0.975, len(logs) * (runs - 1))
    figure, low, high = np.exp(means[0] + np.array([0, -reach, reach]))
    return {name: figure, f"{name}_low": low, f"{name}_high": high}
