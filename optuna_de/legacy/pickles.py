"""Optimizers that releases 0.1 to 0.3 pickled, as format 2.

0.1 and 0.2 pickled the objects inside an optimizer, which now load as `Retired`. 0.3 wrote
format 1, whose arrays are those of a checkpoint of version 3.
"""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from optuna_de.legacy.checkpoints import Data, upgraded_snapshot
from optuna_de.legacy.modules import Retired

_SETTINGS = ("algorithm", "x0", "max_evals", "screening", "tol", "polish_evals")


def upgraded_optimizer(attributes: Data, data: Data | None) -> tuple[Data, Data]:
    """The user's own attributes, and the optimizer's data."""
    if data is None:
        attributes = dict(attributes)
        data = _pop_format_1(attributes)
    if data["version"] == 1:
        data = _format_2(data)
    return attributes, data | {"snapshot": upgraded_snapshot(*data["snapshot"])}


def _format_2(data: Data) -> Data:
    run, (records, stride) = data["run"], data["history"]
    path, seed = data["checkpoint"] or (None, None)
    settings = {name: run[name] for name in _SETTINGS}
    settings |= {"box": (run["bounds"], run["integrality"]), "seed": seed, "target": data["target"]}
    metrics = list(dict.fromkeys(name for record in records for name in record))
    header = {"version": 3, "rng": run["rng"], "stride": stride, "metrics": metrics}
    columns = {
        f"metric.{column}": np.array([record.get(name, np.nan) for record in records])
        for column, name in enumerate(metrics)
    }
    return {
        "settings": settings,
        "snapshot": (header, run["progress"] | columns),
        "own_state": run["own_state"],
        "checkpoint": path,
        **{name: data[name] for name in ("asked", "closed", "message", "callbacks")},
    }


def _pop_format_1(attributes: Data) -> Data:
    """Takes the optimizer's own out of the `attributes`. 0.1 had no `tol` and no polish."""
    loop = attributes.pop("_run", None) or attributes.pop("_loop")
    box, checkpoint, history = loop.box, attributes.pop("_checkpoint"), attributes.pop("_history")
    run = {
        "algorithm": loop.algorithm,
        "bounds": np.column_stack([box.low, box.high]),
        "integrality": np.isin(np.arange(box.dim), box.integers),
        "x0": loop.guesses,
        "max_evals": loop.max_evals,
        "screening": loop.screening,
        "rng": loop.rng.bit_generator.state,
        "tol": getattr(loop, "tol", None),
        "polish_evals": getattr(loop, "polish_evals", None),
        "progress": _arrays(loop.progress, "progress"),
        "own_state": None,
    }
    return {
        "version": 1,
        "run": run,
        "checkpoint": checkpoint and (str(checkpoint.path), checkpoint._identity["seed"]),
        "history": (history.records, history.stride),
        "callbacks": attributes.pop("_callbacks")[len(attributes.pop("_watches")) :],
        **{name: attributes.pop(f"_{name}") for name in ("target", "asked", "closed", "message")},
    }


def _arrays(value: Any, path: str) -> Data:
    """The arrays in nested objects by their dotted paths, without the fields added since."""
    if isinstance(value, Retired):
        parts = vars(value)
    elif is_dataclass(value):
        parts = {field.name: getattr(value, field.name, None) for field in fields(value)}
    else:
        return {} if value is None else {path: np.asarray(value)}
    return {k: v for name in parts for k, v in _arrays(parts[name], f"{path}.{name}").items()}
