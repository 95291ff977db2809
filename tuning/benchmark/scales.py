"""The tasks' scales of regret, which outlive the runs that gave them. See docs/benchmarks.md."""

from __future__ import annotations

import math
import re

import numpy as np
from filelock import FileLock

from optuna_de.benchmarks import RunResult
from optuna_de.campaigns.job import Job
from optuna_de.campaigns.regret import NEGLIGIBLE, Scale
from optuna_de.campaigns.study_job import SAMPLER_REVISION
from optuna_de.core.arrays import Floats
from tuning.benchmark.comparisons import COMPARISONS
from tuning.benchmark.conditions import CLOCK, EPOCHS, PRUNERS, front_and_volume
from tuning.benchmark.methods import PEERS
from tuning.benchmark.trade_offs import count_objectives
from tuning.results_file import RESULTS, SCRATCH, ResultsFile

_ERROR_FLOOR = 1e-8
_RATIO_FLOOR = 0.05  # on the awkward tasks, so that no easy one can hide a loss
_KEPT_POINTS = 300  # of a joint front, for the runs that another checkout adds
_BEST, _TYPICAL = "best found", "median of random search"
_CHECKPOINTS = {
    "tuning": (10, 20, 30, 50, 100),
    "bbob": (30, 100, 300),
    "pruned": (30,),
    "fronts": (100,),
}
_REVISIONS = {
    name: SAMPLER_REVISION for each in COMPARISONS for name in each.runs if name not in PEERS
}


class _MedianError(Scale):
    def figure(self, values: Floats) -> Floats:
        errors = np.where(np.isnan(values), np.inf, values)
        return np.maximum(np.median(errors, axis=-1), _ERROR_FLOOR)


class _GeometricMean(Scale):
    def figure(self, values: Floats) -> Floats:
        return np.exp(np.log(self.regrets(values) + NEGLIGIBLE).mean(axis=-1))

    def log_ratio(self, own: Floats, other: Floats) -> Floats:
        return np.maximum(own - other, math.log(_RATIO_FLOOR))


class ScaledResults(ResultsFile):
    """The runs on one kind of task under one condition. Each new one may move its task's scale."""

    def __init__(self, kind: str, condition: str) -> None:
        name = kind if condition in ("plain", kind) else f"{kind}.{condition}"
        checkpoints = _CHECKPOINTS[kind] if name in _CHECKPOINTS else ()
        if condition in (*PRUNERS, "clock"):
            checkpoints = CLOCK if condition == "clock" else EPOCHS
        # Where the optimum is near 0 fewer digits will do, as none cancel.
        digits = {"bbob": 3, "awkward": 4, "pruned": 4}.get(kind, 6)
        super().__init__(RESULTS / "benchmark" / f"{name}.csv", digits, checkpoints, _REVISIONS)
        self._scales, self._kind = self.path.with_name("scales.csv"), kind
        self._is_plain = condition == "plain"

    def put(self, job: Job, result: RunResult) -> None:
        super().put(job, result)
        task, best, scales = result.problem, result.best_value(), ResultsFile(self._scales, 6)
        if "median" in result.trace[-1] and self._is_plain and self._kind != "bbob":
            scales.enter(_TYPICAL, task, result.seed, {0: result.trace[-1]["median"]})
        if self._kind == "fronts":
            best = -_joint_volume(result)
        has_optimum = task.startswith(("bbob/", "awkward/", "pruned/"))
        if not has_optimum and best < scales.figures(_BEST, task, 0).get(0, math.inf):
            scales.enter(_BEST, task, 0, {0: best})

    def scales(self, tasks: list[str]) -> dict[str, Scale]:
        stored = ResultsFile(self._scales, 6)

        def scale(task: str) -> Scale:
            best = stored.figures(_BEST, task, 0).get(0, 0.0)
            if self._kind == "bbob":  # the error itself
                return _MedianError(0.0, 1.0)
            if self._kind == "pruned":  # a random trial's loss is 1 by design
                return Scale(0.0, 1.0)
            if self._kind == "fronts":  # the share of the volume that is missed
                return Scale(best, 0.0)
            typical = float(np.median(list(stored.figures(_TYPICAL, task, 0).values())))
            if self._kind == "awkward":
                return _GeometricMean(best, typical)
            return Scale(best, typical)

        return {task: scale(task) for task in tasks}


def _joint_volume(run: RunResult) -> float:
    """That of all runs together. Their front is too large to commit, so a sample of it is."""
    axes = [f"objective_{axis}" for axis in range(count_objectives(run.problem))]
    points = np.array([[record[axis] for axis in axes] for record in run.trace])
    name = f"{re.sub('[/:]', '.', run.problem)}.npy"
    whole, sample = SCRATCH / name, RESULTS / "benchmark" / "fronts" / name
    for path in (whole, sample):
        path.parent.mkdir(exist_ok=True)
    with FileLock(SCRATCH / "fronts.lock"):
        earlier = next((np.load(path) for path in (whole, sample) if path.exists()), points[:0])
        front, volume = front_and_volume(np.vstack([earlier, points]))
        np.save(whole, front)
        spaced = np.linspace(0, len(front) - 1, min(len(front), _KEPT_POINTS)).round().astype(int)
        np.save(sample, front[spaced].astype(np.float32))
    return volume
