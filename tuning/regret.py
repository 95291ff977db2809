"""Regret, and ratios between methods with their intervals. docs/benchmarks.md defines both."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

NEGLIGIBLE = 1e-3  # a regret below this is as good as none
_RESAMPLES, _FEWEST_RUNS = 1000, 3  # for an interval


@dataclass(frozen=True)
class Scale:
    """A task's regret is 0 at its `best` value and 1 at a `typical` one."""

    best: float
    typical: float

    def regrets(self, values: np.ndarray) -> np.ndarray:
        """Of runs with these best `values`. None is above 1, which a run without a result has."""
        regrets = ((values - self.best) / (self.typical - self.best)).clip(0, 1)
        return np.where(np.isnan(regrets), 1.0, regrets)

    def figure(self, values: np.ndarray) -> np.ndarray:
        """One positive figure for the runs along the last axis."""
        return self.regrets(values).mean(axis=-1) + NEGLIGIBLE

    def log_ratio(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Of two figures, given as logs."""
        return own - other


def by_method(figures: pd.Series, tasks: list[str]) -> dict[str, list[np.ndarray]]:
    """For each method that has this figure on all the `tasks`, its runs on each of them."""
    groups = figures.dropna().sort_index().groupby(["method", "task"])
    runs = {key: group.to_numpy() for key, group in groups}
    return {
        method: [runs[method, task] for task in tasks]
        for method in dict.fromkeys(method for method, _ in runs)
        if all((method, task) in runs for task in tasks)
    }


def ratios(figures: pd.Series, scales: Mapping[str, Scale], against: str) -> pd.DataFrame:
    """Each method's regret and its ratio to that of `against`, as geometric means over the tasks.

    Args:
        figures: A column of a store: the runs' best values at one budget.
        scales: Those of the tasks to compare on.

    Returns:
        A row for each method, with 95% intervals, the number of tasks on which it is ahead and
        behind, its worst ratio, and the tasks on which it is behind beyond chance.
    """
    values = by_method(figures, list(scales))
    counts = {method: min(map(len, own)) for method, own in values.items()}

    def logs(method: str, runs: int) -> np.ndarray:
        tasks = enumerate(zip(scales.values(), values[method], strict=True))
        return np.array([_log_figures(scale, own[:runs], task) for task, (scale, own) in tasks])

    rows = {}
    for method, runs in counts.items():
        # The log of a mean of fewer runs tends to be lower, so both sides get as many.
        shared = min(runs, counts[against])
        pairs = zip(scales.values(), logs(method, shared), logs(against, shared), strict=True)
        by_task = np.array([scale.log_ratio(own, other) for scale, own, other in pairs])
        lows = [_with_interval("ratio", row[None], shared)["ratio_low"] for row in by_task]
        rows[method] = {
            **_with_interval("regret", logs(method, runs), runs),
            **_with_interval("ratio", by_task, shared),
            "ahead": int((by_task[:, 0] < -1e-12).sum()),
            "behind": int((by_task[:, 0] > 1e-12).sum()),
            "worst": math.exp(by_task[:, 0].max()),
            "runs": runs,
            "lost": " ".join(task for task, low in zip(scales, lows, strict=True) if low > 1),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _log_figures(scale: Scale, values: np.ndarray, task: int) -> np.ndarray:
    """The log of the figure of runs with these best `values`, and then of their resamples.

    Methods with as many runs get the same resamples of a `task`, so their seeds stay paired.
    """
    draws = np.random.default_rng(task).choice(values, (_RESAMPLES, len(values)))
    return np.log(scale.figure(np.vstack([values, draws])))


def _with_interval(name: str, logs: np.ndarray, runs: int) -> dict[str, float]:
    """Student's interval on the resamples' deviation; their percentiles would be too narrow."""
    means, reach = logs.mean(axis=0), math.nan
    if runs >= _FEWEST_RUNS:
        error = means[1:].std() * math.sqrt(runs / (runs - 1))
        reach = error * stats.t.ppf(0.975, len(logs) * (runs - 1))
    figure, low, high = np.exp(means[0] + np.array([0, -reach, reach]))
    return {name: figure, f"{name}_low": low, f"{name}_high": high}


def show(title: str, table: pd.DataFrame) -> None:
    print(f"# {title}\n{table.to_string(float_format='{:.3g}'.format)}\n")
