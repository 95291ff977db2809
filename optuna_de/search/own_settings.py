"""What an estimator's special values mean as numbers, so that a space can come near them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

_UNLIMITED = 10**9
_TREE_LIMITS = ("max_depth", "max_leaf_nodes", "max_leaves")
# What `None` stands for in XGBoost's scikit-learn interface, with trees.
_XGBOOST = {
    **dict.fromkeys(
        ["subsample", "colsample_bytree", "colsample_bylevel", "colsample_bynode"], 1.0
    ),
    **dict.fromkeys(["min_child_weight", "reg_lambda", "scale_pos_weight"], 1.0),
    **dict.fromkeys(["gamma", "reg_alpha", "max_delta_step"], 0.0),
    "n_estimators": 100,
    "learning_rate": 0.3,
    "max_depth": 6,
    "max_bin": 256,
    "num_parallel_tree": 1,
    "booster": "gbtree",
    "tree_method": "hist",
    "grow_policy": "depthwise",
}


class _Unset(NamedTuple):
    """A `None` that stands for a `default`."""

    default: Any


def xgboost_defaults(estimator: Any) -> dict[str, _Unset]:
    """What `None` would mean for each parameter of the estimator's XGBoost parts."""
    own, defaults = estimator.get_params(), {}
    for name in own:
        path, _, setting = name.rpartition("__")
        part = own.get(path, estimator)
        is_xgboost = any(kind.__module__.startswith("xgboost.") for kind in type(part).__mro__)
        if is_xgboost and setting in _XGBOOST and getattr(part, "booster", None) != "gblinear":
            defaults[name] = _Unset(_XGBOOST[setting])
    return defaults


def with_defaults(setting: Mapping[str, Any], defaults: Mapping[str, _Unset]) -> dict[str, Any]:
    """The `setting`, for `equivalents`."""
    return {name: defaults.get(name) if v is None else v for name, v in setting.items()}


def equivalents(name: str, value: Any, X: Any) -> list[Any]:
    """The values that mean what `value` does, the plainest first.

    These are the conventions of scikit-learn, LightGBM and XGBoost. A step of a pipeline is taken
    to see as many features as `X` has, and standardised ones.
    """
    if isinstance(value, _Unset):
        return [None, value.default]
    steps, _, setting = name.rpartition("__")
    shape: tuple[int, ...] = getattr(X, "shape", ())
    features = shape[1] if len(shape) == 2 else 0
    if setting in _TREE_LIMITS and (value is None or (isinstance(value, Real) and value <= 0)):
        return [_UNLIMITED, None, value]
    if setting == "max_features" and features and (count := _feature_count(value, features)):
        return [value, max(1, int(count)), min(count / features, 1.0)]
    if setting == "C" and isinstance(value, str) and value == "deprecated":
        return [1.0]  # what `LogisticRegression` then uses, from scikit-learn 1.10 on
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
