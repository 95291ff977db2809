"""Saves a fitted scikit-learn model in MLflow's format, with its requirements and signature."""

from __future__ import annotations

import tempfile
import types
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from importlib.metadata import packages_distributions, version
from pathlib import Path
from typing import Any

import cloudpickle
import mlflow.sklearn
import numpy as np
import pandas as pd
import skops.io
from mlflow.models import ModelSignature, infer_signature
from mlflow.types.schema import AnyType, ColSpec, Schema
from sklearn.base import is_regressor
from sklearn.utils import _safe_indexing

from optuna_de import __version__
from optuna_de._support.credentials import MASK, is_credential, redact
from optuna_de.tracking.content.run import MODEL
from optuna_de.tracking.delivery._mlflow import can_save_with_skops
from optuna_de.tracking.files import read_files
from optuna_de.tracking.loading import SKOPS_FILE

_ALWAYS_NEEDED = ("scikit-learn", "numpy", "scipy", "pandas")
_SAMPLE_ROWS = 5
_SHORTEST_TRACED = 8  # characters of a secret that is masked under other names too


def model_files(model: Any, rows: Any = None) -> dict[str, bytes]:
    """The folder `model`. `rows` are inputs that it takes; none of their values is stored."""
    signature, survey = _signature(model, rows), _Survey(model)
    if survey.secrets:
        model = _without_secrets(model, survey.secrets)
        warnings.warn(
            f"The logged model has {MASK} for the secret in its {', '.join(survey.secrets)}. "
            "Set it after loading the model, or have the estimator read it from the environment.",
            stacklevel=2,
        )
    try:
        # The types are the user's own, from this process; MLflow lists them beside the model.
        data = skops.io.dumps(model)
        trusted = skops.io.get_untrusted_types(data=data)
        skops.io.loads(data, trusted=trusted)
    except Exception:  # skops has many ways to refuse a lambda or a local class
        data = None
    serializer = "skops" if data and can_save_with_skops() else "cloudpickle"
    with tempfile.TemporaryDirectory() as folder:
        mlflow.sklearn.save_model(
            model,
            folder,
            serialization_format=serializer,
            signature=signature,
            # Naming them spares MLflow a subprocess that takes seconds to infer them.
            pip_requirements=_requirements(survey.modules, serializer),
            **({"skops_trusted_types": trusted} if serializer == "skops" else {}),
        )
        if data and serializer != "skops":  # `predict` never unpickles
            Path(folder, SKOPS_FILE).write_bytes(data)
        return read_files(Path(folder), MODEL)


class _Survey(cloudpickle.Pickler):  # type: ignore[misc]
    """Walks a model as pickling does.

    Attributes:
        modules: Where its classes and functions come from.
        secrets: By their names, the attributes of its parts that hold a credential.
    """

    def __init__(self, model: Any) -> None:
        super().__init__(types.SimpleNamespace(write=lambda data: None))
        self.modules: set[str] = set()
        self.secrets: dict[str, list[Any]] = {}
        with suppress(Exception):  # skops saves some things that cannot be pickled
            self.dump(model)

    def reducer_override(self, found: Any) -> Any:
        if isinstance(found, types.ModuleType):
            module = found.__name__
        else:
            module = getattr(found, "__module__", None) or type(found).__module__
            self._see(getattr(found, "__dict__", None))
        self.modules.add(str(module).partition(".")[0])
        return super().reducer_override(found)

    def _see(self, settings: Any, depth: int = 0) -> None:
        for name, value in settings.items() if isinstance(settings, dict) and depth < 4 else ():
            if _masked(name, value) is not value:
                self.secrets.setdefault(str(name), []).append(value)
            elif not str(name).endswith("_"):  # a fitted mapping's keys are data, and no names
                self._see(value, depth + 1)


def _masked(name: Any, value: Any) -> Any:
    """`value` itself, unless it is a credential or a list of them, or a URI with one."""
    texts = value if isinstance(value, list | tuple) else [value]
    if not (texts and all(isinstance(text, str) and text for text in texts)):
        return value
    if is_credential(str(name), value):
        return MASK
    return shown if isinstance(value, str) and (shown := redact(value)) != value else value


def _without_secrets(model: Any, secrets: Mapping[str, list[Any]]) -> Any:
    """A copy. A long secret is also masked wherever fitting has put it, as in a client's header."""
    texts = [text for found in secrets.values() for value in found for text in np.ravel(value)]
    traced = [text for text in texts if len(text) >= _SHORTEST_TRACED]
    copies: dict[int, Any] = {}
    model = deepcopy(model, copies)
    for part in copies.values():
        held = part if isinstance(part, dict) else getattr(part, "__dict__", {})
        for name, value in list(held.items()):
            if name in secrets:
                held[name] = _masked(name, value)
            elif isinstance(value, str) and any(text in value for text in traced):
                held[name] = MASK
    return model


def _requirements(modules: set[str], serializer: str) -> list[str]:
    providers = packages_distributions()
    packages = {name for module in modules for name in providers.get(module, ())}
    # A local version, as in 2.5+cpu, is on no index.
    versions = {p: version(p).partition("+")[0] for p in {*packages, *_ALWAYS_NEEDED, serializer}}
    if "optuna_de" in modules:  # an editable install is not among the providers
        versions["optuna-de"] = __version__
    return [f"{name}=={number}" for name, number in sorted(versions.items())]


def _signature(model: Any, rows: Any) -> Any:
    """MLflow enforces a signature's inputs, so they say no more than the model itself demands."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):  # any estimator's errors
        sample = _safe_indexing(rows, slice(_SAMPLE_ROWS))
        apply = model.predict if hasattr(model, "predict") else model.transform
        return ModelSignature(_inputs(apply, sample), _schema_of(apply(sample)))
    classes = getattr(model, "classes_", None)
    answer = np.zeros(1) if is_regressor(model) else classes
    return ModelSignature(None, _schema_of(answer)) if isinstance(answer, np.ndarray) else None


def _schema_of(values: Any) -> Any:
    is_text = isinstance(values, np.ndarray) and values.dtype == object
    return infer_signature(values.astype(str) if is_text else values).inputs


def _inputs(apply: Callable[[Any], Any], sample: Any) -> Any:
    """Named columns of any type: a typed one would refuse whole numbers for a float, or a gap.

    An array gets none. MLflow would drop its surplus columns, which the model itself refuses.
    """
    with suppress(Exception):
        if not isinstance(sample, pd.DataFrame):
            is_table = isinstance(sample, list | np.ndarray) and np.ndim(sample) <= 2
            return None if is_table else _schema_of(sample)  # a sparse matrix, or images
        # MLflow's check loses the columns' dtypes, and with them the meaning of `pd.NA`.
        is_nullable = any(getattr(dtype, "na_value", None) is pd.NA for dtype in sample.dtypes)
        is_named = all(isinstance(name, str) for name in sample.columns)
        checked = pd.DataFrame({name: list(column) for name, column in sample.items()})
        if is_named and not is_nullable and _are_alike(apply(checked), apply(sample)):
            return Schema([ColSpec(AnyType(), name) for name in sample.columns])
    return None


def _are_alike(one: Any, other: Any) -> bool:
    """Rounding differs with the inputs' precision and their order in memory."""
    one, other = np.asarray(one), np.asarray(other)
    if one.dtype.kind != "f":
        return np.array_equal(one, other)
    return np.allclose(one, other, atol=1e-4 * np.abs(other).max())
