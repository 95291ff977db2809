"""The digest by which release 0.3 named stored searches and runs. It read fewer settings."""

from __future__ import annotations

import inspect
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np

from optuna_de._support import identity


def digest_0_3(value: Any) -> str:
    return identity.digest(value, _read)


def _read(value: Any) -> list[Any]:
    if isinstance(value, partial):
        return [value.func, _immutable(dict(enumerate(value.args))), _immutable(value.keywords)]
    if inspect.isroutine(value) or isinstance(value, np.ufunc):
        return [getattr(value, "__name__", None)]
    return [type(value).__name__, _settings(value)]


def _settings(value: Any) -> Any:
    kind, attributes = type(value), getattr(value, "__dict__", {})
    if hasattr(kind, "identity_parts"):
        return value.identity_parts()
    if identity.is_estimator(value):
        return identity.changed_arguments(kind, value.get_params(deep=False), _read)
    if "_score_func" in attributes:
        return [attributes.get(name) for name in ("_score_func", "_sign", "_kwargs")]
    if callable(value):
        is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
        kept = fields(value) if is_frozen else ()
        return _immutable({field.name: getattr(value, field.name) for field in kept})
    if identity.is_known_by_text(value) and " at 0x" not in str(value):
        return str(value)
    public = {name: part for name, part in attributes.items() if name[:1] != "_"}
    return public if is_dataclass(value) else _immutable(public)


def _immutable(arguments: dict[Any, Any]) -> dict[Any, Any]:
    return {k: v for k, v in arguments.items() if identity.is_immutable(v) or callable(v)}
