"""A run's `Progress` as arrays by dotted names, as checkpoints and pickles hold it."""

from __future__ import annotations

from collections import deque
from dataclasses import MISSING, Field, fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_type_hints

import numpy as np

from optuna_de.algorithms.base import State
from optuna_de.core.population import Population
from optuna_de.optimize.generations import GenerationLoop
from optuna_de.optimize.progress import Progress

_NONE = "None"  # stands for None where leaving the field out would mean another default
_STATE = "progress.state"


def flattened(progress: Progress) -> dict[str, Any]:
    return _flatten(progress, "progress")


def unflattened(arrays: dict[str, Any], loop: GenerationLoop) -> Progress:
    """The progress of the `loop` that gave these `arrays`."""
    kinds = {_STATE: state_class(arrays, loop)} if has_state(arrays) else {}
    progress: Progress = _rebuild(Progress, "progress", arrays, kinds)
    return progress


def has_state(arrays: dict[str, Any]) -> bool:
    return _holds(arrays, _STATE)


def state_class(arrays: dict[str, Any], loop: GenerationLoop) -> type:
    dim = loop.box.dim
    if arrays["progress.nfev"] < (size := loop.algorithm.size(dim)):
        return State
    # Starting on any population shows which state class the variant uses.
    rng = np.random.default_rng(0)
    sample = Population(rng.random((size, dim)), np.ones(size), np.zeros(size))
    return type(loop.algorithm.start(sample, rng))


def _has_default(field: Field[Any]) -> bool:
    return field.default is not MISSING or field.default_factory is not MISSING


def _path(parent: str, field: Field[Any]) -> str:
    """A renamed field keeps the spelling that files have."""
    return f"{parent}.{field.metadata.get('stored_as', field.name)}"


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
            arrays |= _flatten(part, _path(path, field))
    return arrays


def _holds(arrays: dict[str, Any], path: str) -> bool:
    return any(key == path or key.startswith(f"{path}.") for key in arrays)


def _rebuild(kind: Any, path: str, arrays: dict[str, Any], kinds: dict[str, type]) -> Any:
    """Undoes `_flatten`. Types come from our annotations and `kinds`, never from the file.

    A field that the file lacks takes its default, so that older files outlive new fields.
    """
    if isinstance(kind, UnionType) or type(None) in get_args(kind):
        if not _holds(arrays, path) or np.array_equal(arrays.get(path, 0), _NONE):
            return None
        kind = next(each for each in get_args(kind) if each is not type(None))
    kind = kinds.get(path, kind)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        parts = {
            field.name: _rebuild(hints[field.name], _path(path, field), arrays, kinds)
            for field in fields(kind)
            if _holds(arrays, _path(path, field)) or not _has_default(field)
        }
        return kind(**parts)
    return arrays[path] if arrays[path].ndim else arrays[path].item()


def unreadable_part(kind: type, arrays: dict[str, Any]) -> str | None:
    """What a user's state cannot get back from the `arrays`, since its annotations differ."""
    try:
        _rebuild(kind, _STATE, arrays, {})
    except KeyError as missing:
        return str(missing.args[0]).removeprefix("progress.")
    except NameError as unknown:
        return f"the state's {unknown.name}"
    return None
