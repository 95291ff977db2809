"""What an estimator's special values mean as numbers, so that a space can come near them."""

from __future__ import annotations

import math
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

_UNLIMITED = 10**9
_TREE_LIMITS = ("max_depth", "max_leaf_nodes", "max_leaves")


def spellings(name: str, value: Any, X: Any) -> list[Any]:
    """The values that mean what `value` does, the plainest first.

    These are the conventions of scikit-learn, LightGBM and XGBoost. A step of a pipeline is taken
    to see as many features as `X` has, and standardised ones.
    """
    steps, _, setting = name.rpartition("__")
    shape: tuple[int, ...] = getattr(X, "shape", ())
    features = shape[1] if len(shape) == 2 else 0
    if setting in _TREE_LIMITS and (value is None or (isinstance(value, Real) and value <= 0)):
        return [_UNLIMITED, None, value]
    if setting == "max_features" and features and (count := _feature_count(value, features)):
        return [value, max(1, int(count)), min(count / features, 1.0)]
    if setting == "gamma" and features and isinstance(value, str) and value in ("scale", "auto"):
        variance = _variance(X) if value == "scale" and not steps else 1.0
        return [value, 1 / (features * variance)]
    return [value]


def _feature_count(value: Any, features: int) -> float:
    if isinstance(value, str):
        return {"sqrt": math.sqrt(features), "log2": math.log2(features)}.get(value, 0)
    if isinstance(value, Real):
        return float(value) if isinstance(value, Integral) else float(value) * features
    return features if value is None else 0


def _variance(X: Any) -> float:
    with suppress(TypeError, ValueError):  # text, or a sparse matrix
        if 0 < (variance := float(np.asarray(X, dtype=float).var())) < math.inf:
            return variance
    return 1.0
