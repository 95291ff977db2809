"""Names a stored study by everything that its scores depend on, alike in every process."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from optuna_de.bytecode import usage_of

# What changes no score, so that a search may resume on a machine with other cores.
_IGNORED = frozenset({"n_jobs", "verbose", "verbosity", "_skl_callbacks"})
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
_BLOCK = 2**22  # numbers hashed at a time


def digest(value: Any) -> str:
    """Goes by content. A pickle would also tell how an object lies in memory."""
    hashed = hashlib.sha256()
    for piece in _pieces(value, ()):
        data = piece if isinstance(piece, bytes) else piece.encode(errors="backslashreplace")
        hashed.update(len(data).to_bytes(8) + data)
    return hashed.hexdigest()


def _pieces(value: Any, within: tuple[int, ...]) -> Iterator[str | bytes]:
    if isinstance(value, _PLAIN):
        yield repr(value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype} {value.shape}"
        for start in range(0, value.size, _BLOCK):
            yield np.asarray(value).flat[start : start + _BLOCK].tobytes()
    elif id(value) in within:
        yield "itself"
    else:
        parts = _parts(value)
        yield f"{type(value).__name__} of {len(parts)}"
        if set(map(type, parts)) <= {str, int, float, type(None)}:  # such as a column of labels
            yield repr(parts)
            return
        for part in parts:
            yield from _pieces(part, (*within, id(value)))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return sorted(([digest(key), part] for key, part in value.items()), key=lambda p: p[0])
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, np.ndarray):
        return [str(value.shape), *value.ravel().tolist()]
    if sparse.issparse(value):
        rows = value.tocsr().sorted_indices()
        return [rows.shape, rows.data, rows.indices.astype(np.int64), rows.indptr.astype(np.int64)]
    if isinstance(value, pd.DataFrame):
        return [value.index.to_numpy(), *(column for _, column in value.items())]
    if isinstance(value, pd.Series):
        categories = list(getattr(value.dtype, "categories", ()))
        return [value.name, str(value.dtype), categories, value.to_numpy()]
    if hasattr(value, "columns") and hasattr(value, "__array__"):  # a table of Polars or Arrow
        return [list(map(str, getattr(value, "column_names", value.columns))), np.asarray(value)]
    if isinstance(value, np.random.RandomState | np.random.Generator | Iterator):
        return []  # its state moves with use, and says nothing of what is searched
    return _code_parts(value) or _object_parts(value)


def _code_parts(value: Any) -> list[Any]:
    """Functions and classes count by their code, since notebooks redefine them."""
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if not (inspect.isfunction(value) or inspect.isclass(value)):
        return []
    name = [value.__module__.partition(".")[0], value.__qualname__]
    if name[0] in ("sklearn", "builtins"):
        return name
    if inspect.isclass(value):
        return [*name, *value.__bases__, *_methods(value)]
    # What it assigns or appends to is a log or a count, and no setting.
    code = value.__code__
    written = {
        each[0] if isinstance(each, tuple) else each for each in usage_of(code).written_variables
    }
    cells = zip(code.co_freevars, value.__closure__ or (), strict=True)
    settings = [_content(cell) for variable, cell in cells if variable not in written]
    return [*name, code, value.__defaults__, value.__kwdefaults__, *settings]


def _methods(kind: type) -> list[CodeType]:
    """Those that its body defines, without their decorators."""
    members = [getattr(each, "fget", each) for each in vars(kind).values()]
    plain = [inspect.unwrap(each) for each in members if inspect.isroutine(each)]
    codes = [each.__code__ for each in plain if inspect.isfunction(each)]
    return [code for code in codes if code.co_qualname.startswith(f"{kind.__qualname__}.")]


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _object_parts(value: Any) -> list[Any]:
    if hasattr(value, "get_params") and hasattr(value, "__dict__"):
        return [type(value), {k: part for k, part in vars(value).items() if k not in _IGNORED}]
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # a lock or a connection, which holds no setting
        return [getattr(value, "__name__", None)]
    if isinstance(recipe, str):
        return [recipe]
    return [type(value), *(list(p) if isinstance(p, Iterator) else p for p in recipe[1:])]
