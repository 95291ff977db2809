"""Finds the place in a space that comes nearest to a setting, such as a prior or a default."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from optuna_de._support.credentials import redact
from optuna_de._support.identity import digest
from optuna_de.search.space import PLAIN, Axis, SearchSpace, is_number, plain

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


class Encoding(NamedTuple):
    """A setting, in the terms of one branch.

    Attributes:
        nearest: The trial's parameters that come nearest to it.
        inexact: Those of them that do not give the setting's number.
        lacking: The estimator's parameters for whose value the branch has nothing.
    """

    nearest: dict[str, Any]
    inexact: list[str]
    lacking: list[str]


class Encoder:
    """Knows what special values, such as `max_depth=None`, mean for one estimator on data `X`."""

    def __init__(self, space: SearchSpace, estimator: Any, X: Any) -> None:
        self._space, self._X, self._defaults = space, X, _xgboost_defaults(estimator)

    def encode(self, setting: Mapping[str, Any]) -> Encoding:
        """On the branch that suits it best. It may be partial, or encoded already."""
        found = [self._on_branch(axes, setting) for axes in self._space.branches]
        misfits = {
            branch: (len(lacking), -len(nearest), len(inexact))
            for branch, (nearest, inexact, lacking) in enumerate(found)
            if nearest or lacking
        }
        branch = min(misfits, key=misfits.__getitem__, default=0)
        nearest, inexact, lacking = found[branch]
        if nearest:
            nearest = self._space.varying(nearest | self._space.choosing(branch))
        return Encoding(nearest, [key for key in inexact if key in nearest], lacking)

    def nearest_to(self, own: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
        """An estimator's `own` settings, encoded, and the parameters that had to move.

        A number outside its range moves to the nearest value, and any other value is left to the
        sampler. The result is empty if all of them lie outside the space.
        """
        best: tuple[dict[str, Any], list[str]] = ({}, [])
        best_fit = (0.0, 0.0)
        for branch, axes in enumerate(self._space.branches):
            nearest, inexact, _ = self._on_branch(axes, own)
            moved = [axes[key].name for key in axes if key not in nearest or key in inexact]
            # A branch that lacks one of the settings may well be for another kind of model.
            fit = (len(nearest) / len(axes), 1 - len(moved) / len(axes)) if axes else (1.0, 1.0)
            if fit[1] and fit > best_fit:
                best, best_fit = (nearest | self._space.choosing(branch), moved), fit
        return best

    def _on_branch(self, axes: Mapping[str, Axis], setting: Mapping[str, Any]) -> Encoding:
        nearest, inexact, lacking = encoding = Encoding({}, [], [])
        for key, axis in axes.items():
            if axis.name in setting:
                values = self._equivalents(axis.name, setting[axis.name])
                pairs = [(code, value) for value in values for code in _codes(axis, value)]
                if not pairs:
                    lacking.append(axis.name)
                    continue
                misfits = [_misfit(axis.decode(code), value) for code, value in pairs]
                nearest[key] = pairs[misfits.index(min(misfits))][0]
                if min(misfits)[1]:
                    inexact.append(key)
            elif key in setting and _is_code(axis, setting[key]):
                nearest[key] = setting[key]
        return encoding

    def _equivalents(self, name: str, value: Any) -> list[Any]:
        """The values that mean what `value` does, the plainest first.

        These are the conventions of scikit-learn, LightGBM and XGBoost. A step of a pipeline is
        taken to see as many features as `X` has, and standardised ones.
        """
        if value is None and name in self._defaults:
            return [None, self._defaults[name]]
        steps, _, setting = name.rpartition("__")
        shape: tuple[int, ...] = getattr(self._X, "shape", ())
        features = shape[1] if len(shape) == 2 else 0
        if setting in _TREE_LIMITS and (value is None or (isinstance(value, Real) and value <= 0)):
            return [_UNLIMITED, None, value]
        if setting == "max_features" and features and (count := _feature_count(value, features)):
            return [value, max(1, int(count)), min(count / features, 1.0)]
        if setting == "C" and isinstance(value, str) and value == "deprecated":
            return [1.0]  # what `LogisticRegression` then uses, from scikit-learn 1.10 on
        if (
            setting == "gamma"
            and features
            and isinstance(value, str)
            and value in ("scale", "auto")
        ):
            variance = _variance(self._X) if value == "scale" and not steps else 1.0
            return [value, 1 / (features * variance)]
        return [value]


def _xgboost_defaults(estimator: Any) -> dict[str, Any]:
    """What `None` would mean for each parameter of the estimator's XGBoost parts."""
    own, defaults = estimator.get_params(), {}
    for name in own:
        path, _, setting = name.rpartition("__")
        part = own.get(path, estimator)
        is_xgboost = any(kind.__module__.startswith("xgboost.") for kind in type(part).__mro__)
        if is_xgboost and setting in _XGBOOST and getattr(part, "booster", None) != "gblinear":
            defaults[name] = _XGBOOST[setting]
    return defaults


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


def _codes(axis: Axis, value: Any) -> list[Any]:
    """The code for `value`, or for the number closest to it. There is one or none."""
    searched = axis.distribution
    if axis.is_choice:
        pairs = [(code, axis.decode(code)) for code in searched.choices]
        same = [code for code, each in pairs if _is_same(each, value)]
        return (same or [code for code, each in pairs if _passes_for(each, value)])[:1]
    if not is_number(value):
        return []
    if axis.listed:
        return [_nearest_index(axis.listed, value)]
    code = float(axis.shaped.cdf(value)) if axis.shaped else value
    code = min(max(code, searched.low), searched.high)
    if searched.step:
        code = searched.low + round((code - searched.low) / searched.step) * searched.step
    return [type(searched.low)(min(code, searched.high))]


def _nearest_index(numbers: Sequence[Any], value: Any) -> int:
    """Among sorted `numbers`, and by ratio if all are positive."""
    if math.isinf(value):  # which is equally far from every number
        return len(numbers) - 1 if value > 0 else 0
    place: Any = math.log if min(value, numbers[0]) > 0 else float
    distances = [(abs(place(x) - place(value)), not _is_same(x, value)) for x in numbers]
    return distances.index(min(distances))


def _misfit(given: Any, wanted: Any) -> tuple[bool, bool]:
    """Whether one number is a count and the other a share, and whether they differ."""
    if not is_number(given):
        return False, False
    is_other_kind = isinstance(given, Integral) != isinstance(wanted, Integral)
    return is_other_kind, not math.isclose(given, wanted, rel_tol=1e-6)


def _is_code(axis: Axis, value: Any) -> bool:
    if axis.is_choice:
        return value in axis.distribution.choices
    return is_number(value) and math.isfinite(value)


def _is_same(one: Any, other: Any) -> bool:
    """For scikit-learn `max_features=1` and `max_features=1.0` differ, and so do 0 and False."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other) or (math.isnan(one) and math.isnan(other))
    if isinstance(one, PLAIN) or isinstance(other, PLAIN):
        one, other = plain(one), plain(other)
        return type(one) is type(other) and one == other
    if inspect.isroutine(one):  # a digest knows only its name
        return one is other
    return digest(one) == digest(other)


def _passes_for(choice: Any, value: Any) -> bool:
    """A number passes for an equal one, and an object for its text, which a stored search has."""
    if isinstance(choice, Real | str | None) or not isinstance(value, str):
        return is_number(choice) and is_number(value) and choice == value
    own, other = (re.sub(r" at 0x\w+", "", each) for each in (redact(str(choice)), value))
    return own == other
