"""Regret, and its ratio to a peer's. docs/benchmarks.md defines both."""

from __future__ import annotations

from functools import cache

import numpy as np

from optuna_de.core.arrays import Floats
from tuning.yardstick import store

REGRET_FLOOR = 1e-3
ERROR_FLOOR = 1e-8
RATIO_FLOOR = 0.05  # on the awkward tasks, so that no easy one can hide a loss
stored = cache(store.read)


def is_awkward(task: str) -> bool:
    return task.startswith(("awkward/", "real/"))


def losses(runs: str, task: str, budget: int) -> Floats:
    """For each seed of the `runs` ("tpe.plain"), the regret, BBOB's error or the missed volume."""
    values = np.array(stored(runs)[task].get(str(budget), ()))
    if not len(values):
        raise LookupError(f"{runs} has no run of {budget} on {task}.")
    if task.startswith("bbob/"):
        return values
    if ":" in task:
        return 1 - values / stored(store.BEST_FOUND)[task]["best"][0]
    typical = np.median(stored("random.plain")[task]["median"])
    best = 0.0 if task.startswith("awkward/") else stored(store.BEST_FOUND)[task]["best"][0]
    # A study with no result yet is as far as a typical trial.
    return (np.where(np.isfinite(values), values, typical) - best) / (typical - best)


def _log_pooled(task: str, by_seed: Floats) -> Floats:
    """The log of the task's figure, from the seeds along the last axis."""
    if task.startswith("bbob/"):
        return np.log(np.maximum(np.median(by_seed, axis=-1), ERROR_FLOOR))
    if is_awkward(task):
        return np.log(by_seed + REGRET_FLOOR).mean(axis=-1)
    return np.log(by_seed.mean(axis=-1) + REGRET_FLOOR)


def log_losses(runs: str, tasks: list[str], budget: int, seed: int = 0) -> Floats:
    """A row per task: the log of its figure, then of the same for 1,000 resamples of the seeds."""
    rng, rows = np.random.default_rng(seed), []
    for task in tasks:
        by_seed = losses(runs, task, budget)
        rows.append(
            _log_pooled(task, np.vstack([by_seed, rng.choice(by_seed, (1000, len(by_seed)))]))
        )
    return np.array(rows)


def log_ratios(runs: str, peer: str, tasks: list[str], budget: int) -> Floats:
    """Rows like those of `log_losses`, for the ratio to the `peer`'s runs."""
    logs = log_losses(runs, tasks, budget) - log_losses(peer, tasks, budget, seed=1)
    return (
        np.maximum(logs, np.log(RATIO_FLOOR))
        if is_awkward(tasks[0]) and peer.startswith("tpe")
        else logs
    )


def geometric_mean(logs: Floats) -> tuple[float, float, float]:
    """The mean over tasks of rows like those of `log_losses`, and its 95% interval."""
    means = np.exp(logs.mean(axis=0))
    return means[0], *np.percentile(means[1:], [2.5, 97.5])
