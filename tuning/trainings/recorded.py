"""Tasks that look a training up: in other people's records, or in YAHPO Gym's surrogate."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from optuna.trial import BaseTrial

from tuning.benchmark.tasks import load_yahpo
from tuning.trainings.task import Checkpoint, Params, Task


class Recorded(Task):
    """The recorded setting that is nearest to the trial's, with one of its seeds.

    `FAMILY.npz` has, for each task, `TASK.names` of the parameters, `TASK.x` with a row of ranks
    from 0 to 1 for each setting, and `TASK.losses` by setting, seed and step. The held-out loss is
    the mean over the seeds.
    """

    is_scored_held_out = True

    def __init__(self, name: str, folder: Path) -> None:
        family, task = name.split("/")
        with np.load(folder / f"{family}.npz") as file:
            self._names = file[f"{task}.names"].tolist()
            self._ranks, self.losses = file[f"{task}.x"], file[f"{task}.losses"].astype(float)
        self.name, self.steps = name, self.losses.shape[2]

    def suggest(self, trial: BaseTrial) -> Params:
        return {name: trial.suggest_float(name, 0, 1) for name in self._names}

    def checkpoints(self, params: Params, seed: int) -> Iterator[Checkpoint]:
        distances = ((self._ranks - [params[name] for name in self._names]) ** 2).sum(axis=1)
        curves = self.losses[distances.argmin()]
        for loss in curves[seed % len(curves)].tolist():
            yield Checkpoint(loss, lambda: float(curves[:, -1].mean()))


class Lcbench(Task):
    """YAHPO Gym's surrogate of LCBench, by the epoch. It has no noise, and no held-out rows."""

    steps = 52

    def __init__(self, name: str, yahpo: Path) -> None:
        self.name, self._scenario = name, load_yahpo(yahpo / "lcbench")

    def suggest(self, trial: BaseTrial) -> Params:
        self._scenario.suggest(trial, self.name.split("/")[1])
        return trial.params

    def checkpoints(self, params: Params, seed: int) -> Iterator[Checkpoint]:
        config = params | {"OpenML_task_id": self.name.split("/")[1]}
        errors = self._scenario.errors([config | {"epoch": e + 1} for e in range(self.steps)])
        for error in errors:
            yield Checkpoint(error, lambda: errors[-1])
