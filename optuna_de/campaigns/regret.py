"""Regret: how far studies end from the best value, in units that are alike on every task."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from optuna_de.campaigns.job import RunResult
from optuna_de.core.arrays import Floats
from optuna_de.problems.tuning_task import SIGNS

NEGLIGIBLE = 1e-3  # a regret below this is as good as none
_RESAMPLES, _FEWEST_RUNS = 1000, 3  # for an interval


def pooled_mean(regrets: Floats) -> Floats:
    pooled: Floats = regrets.mean(axis=-1) + NEGLIGIBLE
    return pooled


@dataclass(frozen=True)
class Scale:
    """A task's regret is 0 at its `best` value and 1 at a `typical` one.

    Attributes:
        pool: Makes one positive figure of the runs' regrets, along the last axis.
        least_ratio: No ratio on this task counts as lower.
    """

    best: float
    typical: float
    pool: Callable[[Floats], Floats] = pooled_mean
    least_ratio: float = 1e-300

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
        """A run without a result is as far as a typical trial, or as the worst other run."""
        regrets = np.maximum((values - self.best) / (self.typical - self.best), 0.0)
        is_known = ~np.isnan(regrets) & (regrets < np.inf)
        return np.where(is_known, regrets, regrets[is_known].max(initial=1.0))


def regret_table(
    values: Mapping[str, Sequence[Floats]], scales: Sequence[Scale], against: str
) -> pd.DataFrame:
    """`Campaign.regrets`, from each algorithm's best `values` on the tasks of the `scales`."""
    rng = np.random.default_rng(0)
    logs: dict[str, list[Floats]] = {algorithm: [] for algorithm in values}
    for task, scale in enumerate(scales):
        samples = [own[task] for own in values.values()]
        ends = np.cumsum([len(sample) for sample in samples])
        every = np.split(scale.regrets(np.concatenate(samples)), ends[:-1])
        for algorithm, runs in zip(values, every, strict=True):
            # The runs as they are, and then resampled.
            pooled = scale.pool(np.vstack([runs, rng.choice(runs, (_RESAMPLES, len(runs)))]))
            pooled[1:] *= 1.0 if len(runs) >= _FEWEST_RUNS else np.nan
            logs[algorithm].append(np.log(pooled))
    floors, rows = np.log([[scale.least_ratio] for scale in scales]), {}
    for algorithm, own in logs.items():
        ratios = np.maximum(np.subtract(own, logs[against]), floors)
        rows[algorithm] = {
            **_with_interval("regret", np.array(own)),
            **_with_interval("ratio", ratios),
            "ahead": int((ratios[:, 0] < -1e-12).sum()),
            "behind": int((ratios[:, 0] > 1e-12).sum()),
            "worst": math.exp(ratios[:, 0].max()),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("algorithm")


def _with_interval(name: str, logs: Floats) -> dict[str, float]:
    means = np.exp(logs.mean(axis=0))
    low, high = np.percentile(means[1:], [2.5, 97.5])
    return {name: means[0], f"{name}_low": low, f"{name}_high": high}
