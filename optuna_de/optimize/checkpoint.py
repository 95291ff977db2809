"""Checkpoint files: a NumPy archive of plain arrays and one JSON header, with no pickle."""

from __future__ import annotations

import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from optuna_de._support.platforms import replace_file
from optuna_de.algorithms.contract import is_built_in, stored_settings
from optuna_de.optimize import flat
from optuna_de.optimize.generations import GenerationLoop
from optuna_de.optimize.result import History

FORMAT = "optuna-de checkpoint"
VERSION = 3  # 2 added the polish and the skipped points, 3 the local search and the tried points
# The run waits this many times the duration of a write before the next, so writes cost 5% at most.
_PAUSE_FACTOR = 20


def _digest(*arrays: Any) -> str:
    text = json.dumps([np.asarray(array).tolist() for array in arrays])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _identity(loop: GenerationLoop, seed: int | None) -> dict[str, Any]:
    return {
        "algorithm": loop.algorithm.name,
        **stored_settings(loop.algorithm),
        "max_evals": loop.max_evals,
        "seed": seed,
        "screening": loop.screening,
        "bounds": _digest(loop.box.low, loop.box.high, loop.box.integers),
        "x0": _digest(loop.guesses),
    }


class Checkpoint:
    """Saves a run to `path` and restores it, refusing a file that belongs to another run."""

    def __init__(
        self, path: str | os.PathLike[str], loop: GenerationLoop, seed: int | None
    ) -> None:
        self.path, self.loop = Path(path), loop
        self._next_write = 0.0
        self._identity = _identity(loop, seed)

    @property
    def seed(self) -> int | None:
        seed: int | None = self._identity["seed"]
        return seed

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_write

    def write(self, history: History) -> None:
        started = time.monotonic()
        names = list(dict.fromkeys(name for record in history.records for name in record))
        header = {
            "format": FORMAT,
            "version": VERSION,
            "run": self._identity | {"revision": self.loop.algorithm.revision},
            "rng": self.loop.rng.bit_generator.state,
            "stride": history.stride,
            "metrics": names,
        }
        arrays = flat.flattened(self.loop.progress)
        state = self.loop.progress.state
        is_users = state is not None and not is_built_in(self.loop.algorithm)
        if is_users and (part := flat.unreadable_part(type(state), arrays)):
            raise TypeError(
                f"A checkpoint could not restore {part}: annotate each field that holds a "
                "dataclass with that class, and define the class at the top of a module."
            )
        for column, name in enumerate(names):
            arrays[f"metric.{column}"] = np.array([r.get(name, np.nan) for r in history.records])
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f"{self.path.name}.tmp")
        with draft.open("wb") as file:
            np.savez(file, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        replace_file(draft, self.path)
        self._next_write = started + (1 + _PAUSE_FACTOR) * (time.monotonic() - started)

    def restore(self) -> History:
        """Puts the run where the file left it. Without a file, writes one to prove that it can."""
        if not self.path.exists():
            self.write(History())
            return History()
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)  # the archive's checksums are verified here
            header = json.loads(arrays["header"].item())
            mismatch = self._mismatch(header) or self._other_state(arrays)
            if mismatch is None:
                return self._load(header, arrays)
        except Exception as error:  # zipfile, NumPy and JSON each have their own kinds
            raise self._refusal("is damaged, or is no optuna-de checkpoint") from error
        raise self._refusal(mismatch)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It was left untouched: choose another path, or "
            "delete it to start again."
        )

    def _mismatch(self, header: dict[str, Any]) -> str | None:
        if header["format"] != FORMAT or header["version"] not in range(1, VERSION + 1):
            return f"has format version {header['version']!r}, which needs a newer optuna-de"
        loop, run = self.loop, self.loop.algorithm.upgraded(header["run"])
        loop.algorithm = loop.algorithm.resumed(run)
        self._identity = _identity(loop, self.seed)
        parents = [getattr(kind, "name", None) for kind in type(loop.algorithm).__mro__]
        if header["version"] < 3 and run["algorithm"] in parents:  # a subclass bore that name
            run = {**run, "algorithm": loop.algorithm.name}
        for name, value in self._identity.items():
            stored = run.get(name)
            if stored != value and name in ("bounds", "x0"):
                return f"belongs to a run with other {name}"
            if stored != value:
                return f"belongs to a run with {name}={stored!r}, not {value!r}"
        return None

    def _other_state(self, arrays: dict[str, Any]) -> str | None:
        if is_built_in(self.loop.algorithm) or not flat.has_state(arrays):
            return None
        part = flat.unreadable_part(flat.state_class(arrays, self.loop), arrays)
        return part and f"was written before {self.loop.algorithm.name} had {part}"

    def _load(self, header: dict[str, Any], arrays: dict[str, Any]) -> History:
        self.loop.progress = flat.unflattened(arrays, self.loop)
        self.loop.rng.bit_generator.state = header["rng"]
        names = header["metrics"]
        columns = [arrays[f"metric.{column}"].tolist() for column in range(len(names))]
        records = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
        return History(records, header["stride"])
