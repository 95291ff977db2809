"""Identifies what a stored result belongs to, alike on every Python and with every pandas.

It reads settings and data, and knows code by its name alone.
"""

from __future__ import annotations

import hashlib
import inspect
import json
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Reader: TypeAlias = Callable[[Any], list[Any]]
"""Lists what identifies a function, a class, or an object that is neither data nor a container."""

# What changes no score, so that work may resume on a machine with other cores.
_IGNORED = frozenset({"n_jobs", "verbose", "verbosity"})
_PLAIN = (bool, int, float, str, type(None))
_KNOWN_BY_TEXT = ("builtins", "datetime", "decimal", "fractions", "numpy", "pandas", "pathlib")
_DEEPEST = 50  # objects within objects
_BLOCK = 2**22  # numbers hashed at a time


def digest(value: Any, read: Reader | None = None) -> str:
    """32 hex digits that depend on content alone, whereas a pickle depends on memory layout."""
    return hashlib.sha256(json.dumps(describe(value, read)).encode()).hexdigest()[:32]


def describe(value: Any, read: Reader | None = None, within: tuple[int, ...] = ()) -> Any:
    """`value` as JSON data, in which an array of numbers is a hash."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        hashed = hashlib.sha256(f"{value.dtype} {value.shape}".encode())
        for start in range(0, value.size, _BLOCK):
            hashed.update(np.asarray(value).flat[start : start + _BLOCK].tobytes())
        return hashed.hexdigest()
    if id(value) in within or len(within) > _DEEPEST:
        return "itself"
    parts = _parts(value, read or _name_and_settings)
    if set(map(type, parts)) <= set(_PLAIN):  # such as a column of labels
        return parts
    return [describe(part, read, (*within, id(value))) for part in parts]


def _parts(value: Any, read: Reader) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        pairs = ([digest(key, read), part] for key, part in value.items())
        return sorted(pairs, key=lambda pair: pair[0])
    if isinstance(value, set | frozenset):
        return sorted(digest(member, read) for member in value)
    if isinstance(value, type):  # a class has the methods by which its instances are recognised
        return [value.__name__]
    return _data_parts(value) or read(value)


def _data_parts(value: Any) -> list[Any]:
    pd = sys.modules.get("pandas")  # which `minimize` does without
    if isinstance(value, np.ndarray):
        cells = np.array(value).ravel()
        cells[pd.isna(cells) if pd else cells != cells] = None
        return [value.shape, cells.tolist()]
    if sparse.issparse(value):
        rows = value.tocsr().sorted_indices()
        return [rows.shape, rows.data, rows.indices.astype(np.int64), rows.indptr.astype(np.int64)]
    if pd and isinstance(value, pd.DataFrame):
        return [value.index, *(column for _, column in value.items())]
    if pd and isinstance(value, pd.Series | pd.Index):
        # The dtypes of text and of times differ between pandas 2 and 3; their values do not.
        kind = value.dtype.kind if isinstance(value.dtype, np.dtype) else "O"
        cells = value.astype({"m": "m8[us]", "M": "M8[us]", "O": object}.get(kind, value.dtype))
        return [value.name, list(getattr(value.dtype, "categories", ())), cells.to_numpy()]
    if hasattr(value, "__array__"):  # a tensor, or a table of Polars or Arrow
        names = getattr(value, "column_names", getattr(value, "columns", ()))
        try:
            return [list(map(str, names)), np.asarray(value)]
        except (RuntimeError, TypeError, ValueError):  # it lies on a GPU, or is being trained
            return []
    return []


def _name_and_settings(value: Any) -> list[Any]:
    if isinstance(value, partial):  # which counts as a routine from Python 3.14 on
        return [value.func, dict(enumerate(value.args)), value.keywords]
    if inspect.ismethod(value):
        return [value.__name__, value.__self__]
    if inspect.isroutine(value) or isinstance(value, np.ufunc):
        return [getattr(value, "__name__", None)]
    return [type(value).__name__, _settings(value)]


def _settings(value: Any) -> Any:
    kind = type(value)
    if hasattr(kind, "identity_parts"):
        return value.identity_parts()
    if is_estimator(value):
        return changed_arguments(kind, value.get_params(deep=False)) | _requests(value)
    is_opaque = not hasattr(value, "__dict__") and not _parameters(kind)  # as a regex is
    if (is_opaque or is_known_by_text(value)) and " at 0x" not in str(value):
        return str(value)
    return changed_arguments(kind, _attributes(value)) | _requests(value)


def is_estimator(value: Any) -> bool:
    return hasattr(type(value), "get_params") and hasattr(type(value), "set_params")


def is_immutable(value: Any) -> bool:
    """Whether code is not expected to write to it, as it does to a log."""
    pd = sys.modules.get("pandas")
    tables = (pd.DataFrame, pd.Series) if pd else ()
    return isinstance(value, (*_PLAIN, np.generic, tuple, np.ndarray, Enum, PurePath, *tables))


def is_known_by_text(value: Any) -> bool:
    return isinstance(value, Enum) or type(value).__module__.partition(".")[0] in _KNOWN_BY_TEXT


def _requests(value: Any) -> dict[str, str]:
    """What scikit-learn's `set_output` and `set_*_request` have set."""
    attributes = getattr(value, "__dict__", {})
    names = ("_sklearn_output_config", "_metadata_request")
    return {name: str(attributes[name]) for name in names if name in attributes}


def _attributes(value: Any) -> dict[str, Any]:
    """The arguments that the object was made with, as far as it shows them."""
    kind = type(value)
    held = {n: getattr(value, n) for n in getattr(kind, "__slots__", ()) if hasattr(value, n)}
    held |= getattr(value, "__dict__", {})
    names = _parameters(kind)
    kept = {name: held[key] for name in names for key in (f"_{name}", name) if key in held}
    if len(kept) == len(names) and (names or callable(value)) and not _takes_more(kind):
        return kept  # all else is state, such as a count of calls
    # Other objects are not followed, since one such as a connection leads to the whole program.
    return {name: part for name, part in held.items() if name[:1] != "_" and _is_data(part)} | kept


def _is_data(value: Any) -> bool:
    if isinstance(value, list | tuple | set | dict):
        members = value.values() if isinstance(value, dict) else value
        return all(
            isinstance(member, list | tuple | dict) or _is_data(member) for member in members
        )
    is_code = inspect.isroutine(value) or isinstance(value, type | partial | np.ufunc)
    is_record = is_dataclass(value) or isinstance(value, Namespace | SimpleNamespace)
    return is_code or is_record or is_immutable(value) or is_estimator(value)


def _declared(kind: type[Any]) -> list[inspect.Parameter]:
    """The parameters of a class's constructor."""
    try:
        return list(inspect.signature(kind.__init__).parameters.values())[1:]
    except ValueError:  # a compiled class shows none, so it may take any
        return [inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)]


def _parameters(kind: type[Any]) -> dict[str, Any]:
    """The named parameters of a class's constructor, with their defaults."""
    declared = _declared(kind)
    return {p.name: p.default for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _takes_more(kind: type[Any]) -> bool:
    """Whether a constructor has `*args` or `**kwargs`."""
    return kind.__init__ is not object.__init__ and len(_declared(kind)) > len(_parameters(kind))


def changed_arguments(
    kind: type[Any], arguments: Mapping[str, Any], read: Reader | None = None
) -> dict[str, Any]:
    """Those at their defaults are left out, since each release of a library adds some."""
    defaults = _parameters(kind)

    def is_default(value: Any, default: Any) -> bool:
        return type(value) is type(default) and digest(value, read) == digest(default, read)

    return {
        name: value
        for name, value in arguments.items()
        if name not in _IGNORED and not is_default(value, defaults.get(name))
    }
