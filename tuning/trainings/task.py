"""What every task offers: a search space, and a training that is validated after each step."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from optuna.trial import BaseTrial

Params = dict[str, Any]


class Checkpoint(NamedTuple):
    """A model after one step. Its `held_out` loss costs time, and is valid until the next step."""

    loss: float
    held_out: Callable[[], float]


class Training(NamedTuple):
    """The validation loss after each step and after the last, and the final held-out loss."""

    curve: list[float]
    loss: float
    held_out: float


class Task(ABC):
    """A loss to minimise. It is NaN from the step at which a training breaks."""

    name: str
    steps: int
    # Whether regret is taken on the winner's held-out loss, and not on the loss that it returned.
    is_scored_held_out = False

    @abstractmethod
    def suggest(self, trial: BaseTrial) -> Params: ...

    @abstractmethod
    def checkpoints(self, params: Params, seed: int) -> Iterator[Checkpoint]:
        """Trains one step for each checkpoint that is asked for."""

    def train(self, params: Params, seed: int) -> Training:
        checkpoints = list(self.checkpoints(params, seed))
        curve = [checkpoint.loss for checkpoint in checkpoints]
        return Training(curve, curve[-1], checkpoints[-1].held_out())

    def seed(self, *run: object) -> int:
        """A seed of this task's own, so that tasks with one space share no random trials."""
        return zlib.crc32(repr((self.name, *run)).encode()) >> 1
