"""Checkpoint files: a snapshot and the identity of its run in a NumPy archive, with no pickle."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from optuna_de._support.platforms import replace_file
from optuna_de.algorithms.base import Algorithm
from optuna_de.algorithms.contract import is_built_in
from optuna_de.algorithms.registry import STANDALONE
from optuna_de.core.arrays import Rng
from optuna_de.legacy.checkpoints import upgraded_run, upgraded_snapshot
from optuna_de.optimize.progress import Progress
from optuna_de.optimize.result import History
from optuna_de.optimize.settings import Settings
from optuna_de.optimize.snapshot import VERSION, Snapshot, restore, snapshot, unreadable_part

_FORMAT = "optuna-de checkpoint"
# The run waits this many times the duration of a write before the next, so writes cost 5% at most.
_PAUSE_FACTOR = 20


@dataclass
class Checkpoint:
    """The file at `path`, which is refused if it belongs to another run.

    Attributes:
        problem: Digests of its parts by name, as far as they are known.
    """

    path: Path
    problem: dict[str, str]
    _next_write: float = 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_write

    def write(self, progress: Progress, history: History, rng: Rng, settings: Settings) -> None:
        started = time.monotonic()
        header, arrays = stored = snapshot(progress, history, rng)
        if not is_built_in(settings.algorithm) and (part := unreadable_part(stored, settings)):
            raise TypeError(
                f"A checkpoint could not restore {part}: annotate each field that holds a "
                "dataclass with that class, and define the class at the top of a module."
            )
        run = settings.identity() | {"revision": settings.algorithm.revision}
        header = {"format": _FORMAT, "run": run, **self.problem, **header}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f"{self.path.name}.tmp")
        with draft.open("wb") as file:
            np.savez(file, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        replace_file(draft, self.path)
        self._next_write = started + (1 + _PAUSE_FACTOR) * (time.monotonic() - started)

    def stored_algorithm(self) -> Algorithm[Any]:
        """The variant that wrote the file, with its settings."""
        header = self._read().header
        with self._refusing_damage():
            run = header["run"]
            if variant := STANDALONE.get(run["algorithm"]):
                return variant(**{each.name: run[each.name] for each in fields(variant)})
        raise ValueError(
            f"The checkpoint {self.path} belongs to your variant {run['algorithm']}: pass that as "
            "the algorithm."
        )

    def restore(self, settings: Settings) -> tuple[Progress, History, Rng]:
        stored = self._read()
        with self._refusing_damage():
            if not (mismatch := self._mismatch(stored, settings)):
                return restore(Snapshot(*upgraded_snapshot(*stored)), settings)
        raise self.refusal(mismatch)

    def _read(self) -> Snapshot:
        with self._refusing_damage():
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)  # the archive's checksums are verified here
            header = json.loads(arrays.pop("header").item())
            if header["format"] == _FORMAT and header["version"] <= VERSION:
                return Snapshot(header, arrays)
        raise self.refusal(f"has format {header.get('version')!r}, which needs a newer optuna-de")

    def _mismatch(self, stored: Snapshot, settings: Settings) -> str | None:
        algorithm, wanted = settings.algorithm, settings.identity()
        run = upgraded_run(stored.header, wanted, type(algorithm))
        for name, value in wanted.items():
            if run.get(name) != value:
                if name in ("bounds", "x0"):  # these are digests
                    return f"belongs to a run with other {name}"
                return f"belongs to a run with {name}={run.get(name)!r}, not {value!r}"
        for name, value in self.problem.items():
            if stored.header.get(name) not in (None, value):
                return f"belongs to a run with other {name}"
        if not is_built_in(algorithm) and (part := unreadable_part(stored, settings)):
            return f"was written before {algorithm.name} had {part}"
        return None

    @contextmanager
    def _refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # zipfile, NumPy and JSON each have their own kinds
            raise self.refusal("is damaged, or is no optuna-de checkpoint") from error

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It was left untouched: choose another path, or "
            "delete it to start again."
        )
