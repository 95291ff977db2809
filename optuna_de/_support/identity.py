"""Identifies what a stored result belongs to, alike on every Python and with every pandas.

It reads settings and data, and knows code by its name alone. Whether the code still does the same
is a question for `recheck`.
"""

from __future__ import annotations

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

# What changes no score, so that work may resume on a machine with other cores.
_IGNORED = frozenset({"n_jobs", "verbose", "verbosity"})
_PLAIN = (bool, int, float, str, type(None))
_KNOWN_BY_TEXT = ("builtins", "datetime", "decimal", "fractions", "numpy", "pandas", "pathlib")
_DEEPEST = 50  # objects within objects
_BLOCK = 2**22  # numbers hashed at a time


def digest(value: Any) -> str:
    """32 hex digits that depend on content alone, whereas a pickle depends on memory layout."""
    return hashlib.sha256(json.dumps(describe(value)).encode()).hexdigest()[:32]


def describe(value: Any, within: tuple[int, ...] = ()) -> Any:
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
    parts = _parts(value)
    if set(map(type, parts)) <= set(_PLAIN):  # such as a column of labels
        return parts
    return [describe(part, (*within, id(value))) for part in parts]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return sorted(([digest(key), part] for key, part in value.items()), key=lambda p: p[0])
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, partial):  # which counts as a routine from Python 3.14 on
        return [
            value.func,
            _without_mutables(dict(enumerate(value.args))),
            _without_mutables(value.keywords),
        ]
    if inspect.isroutine(value) or isinstance(value, type | np.ufunc):
        return [getattr(value, "__name__", None)]
    return _data_parts(value) or [type(value).__name__, _settings(value)]


def _data_parts(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        cells = np.array(value).ravel()
        cells[pd.isna(cells)] = None
        return [value.shape, cells.tolist()]
    if sparse.issparse(value):
        rows = value.tocsr().sorted_indices()
        return [rows.shape, rows.data, rows.indices.astype(np.int64), rows.indptr.astype(np.int64)]
    if isinstance(value, pd.DataFrame):
        return [value.index, *(column for _, column in value.items())]
    if isinstance(value, pd.Series | pd.Index):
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


def _settings(value: Any) -> Any:
    kind = type(value)
    if hasattr(kind, "identity_parts"):
        return value.identity_parts()
    if hasattr(kind, "get_params") and hasattr(kind, "set_params"):
        return _changed_params(value)
    attributes = getattr(value, "__dict__", {})
    if "_score_func" in attributes:  # from `make_scorer`
        return [attributes.get(name) for name in ("_score_func", "_sign", "_kwargs")]
    if callable(value):  # it may count its calls, unless it is frozen
        is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
        return _without_mutables(
            {f.name: getattr(value, f.name) for f in fields(value)} if is_frozen else {}
        )
    is_value = isinstance(value, Enum) or kind.__module__.partition(".")[0] in _KNOWN_BY_TEXT
    if is_value and " at 0x" not in str(value):
        return str(value)
    public = {name: part for name, part in attributes.items() if name[:1] != "_"}
    # Only a dataclass is followed further: an object such as a logger leads to the whole program.
    return public if is_dataclass(value) else _without_mutables(public)


def _without_mutables(arguments: dict[Any, Any]) -> dict[Any, Any]:
    """Without what a function could write to, such as a log or a model that it sets up."""
    kinds = (*_PLAIN, np.generic, tuple, np.ndarray, pd.DataFrame, pd.Series, Enum, PurePath)
    return {k: v for k, v in arguments.items() if isinstance(v, kinds) or callable(v)}


def _changed_params(estimator: Any) -> dict[str, Any]:
    """Those at their defaults are left out, since each release of a library adds some."""
    declared = inspect.signature(type(estimator).__init__).parameters
    changed = {}
    for name, value in estimator.get_params(deep=False).items():
        default = declared[name].default if name in declared else None
        if name not in _IGNORED and not (
            type(value) is type(default) and digest(value) == digest(default)
        ):
            changed[name] = value
    return changed
