"""The stores of the benchmark, and the scales of regret that follow from them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tuning.regret import NEGLIGIBLE, Scale
from tuning.store import RESULTS, Store

FOLDER = RESULTS / "benchmark"
_ERROR_FLOOR = 1e-8
_RATIO_FLOOR = 0.05  # on the awkward tasks, so that no easy one can hide a loss


class _MedianError(Scale):
    def figure(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(np.median(values, axis=-1), _ERROR_FLOOR)


class _GeometricMean(Scale):
    def figure(self, values: np.ndarray) -> np.ndarray:
        return np.exp(np.log(self.regrets(values) + NEGLIGIBLE).mean(axis=-1))

    def log_ratio(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.maximum(own - other, math.log(_RATIO_FLOOR))


def store(kind: str, condition: str = "plain") -> Store:
    """The runs on one kind of task under one condition."""
    name = kind if condition in ("plain", kind) else f"{kind}.{condition}"
    # Where the optimum is near 0 fewer digits will do, as none cancel.
    return Store(FOLDER / f"{name}.csv", {"bbob": 3, "awkward": 4, "pruned": 4}.get(kind, 6))


def _best_found(*stores: Store) -> pd.Series:
    """By task. best.csv has the best values of runs that are no longer stored."""
    runs = pd.concat(each.read() for each in (Store(FOLDER / "best.csv"), *stores))
    return runs.filter(like="loss").min(axis=1).groupby("task").min()


def scales(kind: str, tasks: Sequence[str]) -> dict[str, Scale]:
    if kind == "bbob":  # the error itself
        return dict.fromkeys(tasks, _MedianError(0.0, 1.0))
    if kind == "pruned":  # a random trial's loss is 1 by design
        return dict.fromkeys(tasks, Scale(0.0, 1.0))
    if kind == "fronts":  # the share of the volume that is missed
        best = _best_found(store(kind))
        return {task: Scale(best[task], 0.0) for task in tasks}
    plain = store("awkward" if kind == "awkward" else "tuning")
    best, typical = _best_found(plain), plain.read()["median"].groupby("task").median()
    best = best[~best.index.str.startswith("awkward/")]  # whose optimum is known to be 0
    scale = _GeometricMean if kind == "awkward" else Scale
    return {task: scale(best.get(task, 0.0), typical[task]) for task in tasks}
