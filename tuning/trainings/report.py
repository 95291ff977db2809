"""The tables of a suite, from the figures of its runs."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy import stats

from tuning.regret import Scale, by_method, ratios
from tuning.trainings.study import BUDGETS

DRAWN = {"imde": "IMDESampler", "tpe": "TPESampler", "gp": "GPSampler", "random": "random search"}


def scales(runs: pd.DataFrame, tasks: Sequence[str]) -> dict[str, Scale]:
    """From the best loss of any of the `runs` to the median trial of those of random search."""
    best = runs.filter(like="loss@").min(axis=1).groupby("task").min()
    typical = runs.loc["random", "median"].groupby("task").median()
    return {task: Scale(best[task], typical[task]) for task in tasks}


def held_out_ratios(figures: pd.Series, tasks: list[str], against: str) -> pd.DataFrame:
    """The geometric mean over tasks and shared seeds of the ratio of held-out losses."""
    values, rows = by_method(figures, tasks), {}
    for method, own in values.items():
        runs = min(map(len, [*own, *values[against]]))
        pairs = zip(own, values[against], strict=True)
        logs = np.array([np.log(mine[:runs] / other[:runs]) for mine, other in pairs])
        error = math.sqrt(logs.var(axis=1, ddof=1).mean() / logs.size) if runs > 1 else math.nan
        reach = error * stats.t.ppf(0.975, logs.size - len(tasks))
        rows[method] = np.exp(logs.mean() + np.array([0, -reach, reach]))
    return pd.DataFrame.from_dict(rows, "index", columns=["held_out", "held_low", "held_high"])


def at_budget(
    runs: pd.DataFrame, scales: dict[str, Scale], budget: int, against: str = "tpe"
) -> pd.DataFrame:
    """Each method's regret, and its ratios to `against` in regret and in held-out loss."""
    table = ratios(runs[f"loss@{budget}"], scales, against)
    if (column := f"held_out@{budget}") in runs:
        table = table.join(held_out_ratios(runs[column], list(scales), against))
    return table[[*table.columns.drop("lost"), "lost"]]


def regret_curves(runs: pd.DataFrame, scales: dict[str, Scale]) -> pd.DataFrame:
    """The geometric mean over the tasks of each method's regret, with a row for each budget."""

    def pooled(values: list[np.ndarray]) -> float:
        return stats.gmean([s.figure(own) for s, own in zip(scales.values(), values, strict=True)])

    columns = {at: runs[f"loss@{at}"] for at in BUDGETS if f"loss@{at}" in runs}
    return pd.DataFrame(
        {
            at: {method: pooled(own) for method, own in by_method(column, list(scales)).items()}
            for at, column in columns.items()
        }
    ).T


def budget_to_match(regrets: pd.Series, target: float) -> float:
    """The first budget with this regret, interpolated on log scales; NaN if none has it."""
    lowest = regrets.dropna().cummin()[::-1]
    logs = np.log(lowest.to_numpy()), np.log(lowest.index.to_numpy())
    return float(np.exp(np.interp(math.log(target), *logs, left=math.nan)))


def picture(runs: pd.DataFrame, scales: dict[str, Scale]) -> Figure:
    """Regret against trials, with 95% bands."""
    tables = pd.concat({at: ratios(runs[f"loss@{at}"], scales, "tpe") for at in BUDGETS[1:]})
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for (method, label), marker in zip(DRAWN.items(), "osD^", strict=True):
        if method in tables.index.levels[1]:
            curve = tables.xs(method, level=1)
            (line,) = axes.plot(curve["regret"], marker=marker, markersize=4, label=label)
            band = curve["regret_low"], curve["regret_high"]
            axes.fill_between(curve.index, *band, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.set(xscale="log", yscale="log", xlabel="trials", ylabel="regret (lower is better)")
    axes.set_title(f"{len(scales)} models that are really trained")
    axes.set_xticks(ticks := [3, 5, 10, 20, 40, 100], map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    axes.tick_params(which="minor", labelleft=False)
    axes.legend(frameon=False)
    return figure
