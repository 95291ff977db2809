"""Regret, and ratios between methods with their intervals. docs/benchmarks.md defines both."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from optuna_de.benchmarks.statistics import Scale as Scale
from optuna_de.benchmarks.statistics import regret_ratios

NEGLIGIBLE = Scale.negligible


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
    """`regret_ratios` of a store's column, which holds the runs' best values at one budget."""
    return regret_ratios(by_method(figures, list(scales)), scales, against).rename_axis("method")


def show(title: str, table: pd.DataFrame) -> None:
    print(f"# {title}\n{table.to_string(float_format='{:.3g}'.format)}\n")
