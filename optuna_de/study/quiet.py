"""Studies that we run on the user's behalf."""

from __future__ import annotations

import threading
from typing import Literal

import optuna
from optuna.samplers import BaseSampler
from optuna.storages import BaseStorage


class _Quiet:
    """Optuna logs a line or more for each trial, which would bury a campaign's progress.

    The level is global and studies may run on threads, so the last to end restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._studies = self._verbosity = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._studies:
                self._verbosity = optuna.logging.get_verbosity()
                optuna.logging.set_verbosity(max(self._verbosity, optuna.logging.ERROR))
            self._studies += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._studies -= 1
            if not self._studies:
                optuna.logging.set_verbosity(self._verbosity)


quiet_log = _Quiet()


def quiet_study(
    sampler: BaseSampler,
    direction: Literal["minimize", "maximize"],
    storage: BaseStorage | None = None,
    name: str | None = None,
) -> optuna.Study:
    """Creates or loads a study without the log line in which Optuna announces it."""
    with quiet_log:
        return optuna.create_study(
            sampler=sampler,
            direction=direction,
            storage=storage,
            study_name=name,
            load_if_exists=True,
        )
