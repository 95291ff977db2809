"""The benchmark's tables and its picture."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from tuning.searches.runs import CHECKPOINTS, store

NAMES = {
    "ours": "`DESearchCV`, raced and cost aware",
    "race-only": "`DESearchCV`, raced",
    "cost-only": "`DESearchCV`, cost aware",
    "neither": "`DESearchCV`, with neither",
    "random": "`RandomizedSearchCV`",
    "halving": "`HalvingRandomSearchCV`",
    "tpe": "TPE",
    "flaml": "FLAML's CFO",
}
_SHOWN = ("T/4", "T/2", "T")


def by_table(runs: pd.DataFrame, tables: Collection[str]) -> pd.DataFrame:
    """Those of the `runs`, by task and seed, that are on the `tables`; by table, model and seed."""
    keys = [(*task.split("/"), seed) for task, seed in runs.index]
    runs = runs.set_axis(pd.MultiIndex.from_tuples(keys, names=["table", "model", "seed"]))
    return runs[runs.index.isin(tables, "table")]


def log_ratios(methods: Sequence[str], tables: Collection[str], folder: Path) -> pd.DataFrame:
    """Of each held-out loss to random search's at T, on the runs that all `methods` have."""
    runs = store(folder).read().reindex(columns=list(CHECKPOINTS)).unstack("method")
    columns = pd.MultiIndex.from_product([dict.fromkeys(["random", *methods]), CHECKPOINTS])
    losses = by_table(runs.swaplevel(axis=1).reindex(columns=columns).dropna(), tables)
    # A held-out set without a single error must not decide the mean.
    logs = np.log(losses.clip(lower=1e-4))
    return logs.sub(logs["random", "T"], axis=0)


def summary(logs: pd.Series) -> tuple[float, float, float]:
    """The geometric mean over tasks, and Student's 95% interval from each task's seeds."""
    tasks = logs.groupby(["table", "model"])
    mean, error = tasks.mean().mean(), np.sqrt((tasks.sem() ** 2).sum()) / tasks.ngroups
    margin = error * stats.t.ppf(0.975, len(logs) - tasks.ngroups)
    return float(np.exp(mean)), float(np.exp(mean - margin)), float(np.exp(mean + margin))


def cell(logs: pd.Series) -> str:
    mean, low, high = summary(logs)
    has_seeds = logs.groupby(["table", "model"]).size().min() > 1
    return f"{mean:.3f} [{low:.3f}, {high:.3f}]" if has_seeds else f"{mean:.3f}"


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _row(method: str, logs: pd.DataFrame) -> list[str]:
    """With the median task and a count of tasks, since one table can carry a mean."""
    by_task = np.exp(logs[["T/4", "T"]].groupby(["table", "model"]).mean())
    return [
        NAMES[method],
        *(cell(logs[at]) for at in _SHOWN),
        " / ".join(f"{ratio:.3f}" for ratio in by_task.median()),
        " / ".join(str(count) for count in (by_task < 1).sum()) + f" of {len(by_task)}",
    ]


def tables(logs: pd.DataFrame, methods: Sequence[str]) -> str:
    header = [*(f"at {at}" for at in _SHOWN), "median task, at T/4 / at T", "tasks below 1"]
    first, *others = methods
    paired = [_row(other, logs[first] - logs[other]) for other in others]
    parts = [
        markdown(["search", *header], [_row(method, logs[method]) for method in methods]),
        markdown([f"{first}, over", *header], paired),
    ]
    for level in ("model", "table"):
        rows = [
            [name, str(len(runs))]
            + [
                " / ".join(f"{summary(runs[method, at])[0]:.3f}" for at in ("T/4", "T"))
                for method in methods
            ]
            for name, runs in logs.groupby(level)
        ]
        parts.append(markdown([f"{level}, at T/4 / at T", "runs", *methods], rows))
    return "\n\n".join(parts)


def draw(logs: pd.DataFrame, methods: Sequence[str], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes, shares = figure.subplots(), list(CHECKPOINTS.values())
    for method, marker in zip(methods, "osD^vP*X", strict=False):
        mean, low, high = np.transpose([summary(logs[method, at]) for at in CHECKPOINTS])
        (line,) = axes.plot(shares, mean, marker=marker, label=NAMES[method].replace("`", ""))
        axes.fill_between(shares, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.set(xscale="log", ylabel="held-out loss over random search's at T")
    axes.set_xlabel("processor time, where 60 random candidates take T")
    axes.set_xticks(shares, list(CHECKPOINTS))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False, handlelength=3.5)
    figure.savefig(path, dpi=110)
