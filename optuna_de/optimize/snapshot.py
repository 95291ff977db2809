"""A run between two steps as plain data, which both a checkpoint and a pickle hold."""

from __future__ import annotations

from collections import deque
from dataclasses import MISSING, Field, fields, is_dataclass
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np

from optuna_de.algorithms.base import State
from optuna_de.core.arrays import Rng
from optuna_de.core.population import Population
from optuna_de.optimize.polish import BFGS, LocalSearch
from optuna_de.optimize.progress import Progress
from optuna_de.optimize.result import History
from optuna_de.optimize.settings import Settings

VERSION = 4

_POLISHES: dict[str, type] = {"BFGS": BFGS, "LocalSearch": LocalSearch}
_NONE = "None"  # stands for None where leaving the field out would mean another default
_STATE = "progress.state"


class Snapshot(NamedTuple):
    """The `header` is JSON data.

    Of the `arrays`, `progress.*` are the fields of the `Progress` by their dotted paths, and
    `metric.<i>` is the history of the header's i-th metric.
    """

    header: dict[str, Any]
    arrays: dict[str, Any]


def snapshot(progress: Progress, history: History, rng: Rng) -> Snapshot:
    metrics = list(dict.fromkeys(name for record in history.records for name in record))
    header = {
        "version": VERSION,
        "rng": rng.bit_generator.state,
        "polish": progress.polish and type(progress.polish).__name__,
        "stride": history.stride,
        "metrics": metrics,
    }
    arrays = _flatten(progress, "progress")
    for column, name in enumerate(metrics):
        arrays[f"metric.{column}"] = np.array([each.get(name, np.nan) for each in history.records])
    return Snapshot(header, arrays)


def restore(stored: Snapshot, settings: Settings) -> tuple[Progress, History, Rng]:
    """Undoes `snapshot`."""
    header, arrays = stored
    classes = {"progress.polish": _POLISHES[header["polish"]]} if header["polish"] else {}
    if _holds(arrays, _STATE):
        classes[_STATE] = _state_class(settings)
    progress = _rebuild(Progress, "progress", arrays, classes)
    metrics = header["metrics"]
    columns = [arrays[f"metric.{column}"].tolist() for column in range(len(metrics))]
    records = [dict(zip(metrics, row, strict=True)) for row in zip(*columns, strict=True)]
    rng = np.random.default_rng()
    rng.bit_generator.state = header["rng"]
    return progress, History(records, header["stride"]), rng


def unreadable_part(stored: Snapshot, settings: Settings) -> str | None:
    """What a user's state cannot get back from the snapshot, since its annotations differ."""
    try:
        if _holds(stored.arrays, _STATE):
            _rebuild(_state_class(settings), _STATE, stored.arrays, {})
    except KeyError as missing:
        return str(missing.args[0]).removeprefix("progress.")
    except NameError as unknown:
        return f"the state's {unknown.name}"
    return None


def _state_class(settings: Settings) -> type:
    """Starting the variant on any population shows which class it uses."""
    if not settings.starts_variant:
        return State
    size, rng = settings.algorithm.size(settings.box.dim), np.random.default_rng(0)
    sample = Population(rng.random((size, settings.box.dim)), np.ones(size), np.zeros(size))
    return type(settings.algorithm.start(sample, rng))


def _flatten(value: Any, path: str) -> dict[str, Any]:
    """The arrays and numbers in nested dataclasses, by their dotted paths."""
    if not is_dataclass(value):
        is_list = isinstance(value, list | tuple | deque)  # which would come back as an array
        array = np.asarray(_NONE if value is None else value, object if is_list else None)
        if array.dtype.hasobject:
            raise TypeError(
                f"A checkpoint cannot hold {path.removeprefix('progress.')}, which is a "
                f"{type(value).__name__}: keep numbers, arrays and dataclasses of those in a State."
            )
        return {path: array}
    arrays: dict[str, Any] = {}
    for field in fields(value):
        part = getattr(value, field.name)
        if part is not None or (_has_default(field) and field.default is not None):
            arrays |= _flatten(part, f"{path}.{field.name}")
    return arrays


def _rebuild(kind: Any, path: str, arrays: dict[str, Any], classes: dict[str, type]) -> Any:
    """Undoes `_flatten`. Types come from annotations and `classes`, never from the file.

    A field that the arrays lack takes its default, so that a new field needs no migration.
    """
    if type(None) in get_args(kind):
        if not _holds(arrays, path) or np.array_equal(arrays.get(path, 0), _NONE):
            return None
        kind = next(each for each in get_args(kind) if each is not type(None))
    kind = classes.get(path, kind)
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return arrays[path] if arrays[path].ndim else arrays[path].item()
    hints = get_type_hints(kind)
    parts = {
        field.name: _rebuild(hints[field.name], f"{path}.{field.name}", arrays, classes)
        for field in fields(kind)
        if _holds(arrays, f"{path}.{field.name}") or not _has_default(field)
    }
    return kind(**parts)


def _holds(arrays: dict[str, Any], path: str) -> bool:
    return any(key == path or key.startswith(f"{path}.") for key in arrays)


def _has_default(field: Field[Any]) -> bool:
    return field.default is not MISSING or field.default_factory is not MISSING
