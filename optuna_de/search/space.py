"""Turns `param_distributions` into Optuna's distributions, and a trial into the estimator's values.

A *setting* holds the estimator's own names and values. A trial holds it *encoded*: a value can be
an index or a quantile, and with several dicts the parameter "space" chooses the branch.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from optuna import Trial
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from optuna_de._support.identity import digest

_BRANCH = "space"
_TAIL = 1e-3  # the share cut from an unbounded end of a SciPy distribution
_DRAWS = 256  # that stand in for an object that can only be sampled
PLAIN = bool | int | float | str | None


@dataclass(frozen=True)
class Axis:
    """The estimator's parameter `name`: what Optuna searches, and the value for each code.

    A code is what a trial holds: the value itself, an index into `listed`, or a quantile of
    `shaped`.
    """

    name: str
    distribution: Any
    listed: Sequence[Any] | None = None
    shaped: Any = None

    @property
    def key(self) -> str:
        """Its name in a study, which says what is stored."""
        return self.name + (" (index)" if self.listed else " (quantile)" if self.shaped else "")

    @property
    def is_choice(self) -> bool:
        return isinstance(self.distribution, CategoricalDistribution)

    def suggest(self, trial: Trial, key: str) -> Any:
        searched = self.distribution
        if self.is_choice:
            return trial.suggest_categorical(key, searched.choices)
        ask = trial.suggest_int if isinstance(searched, IntDistribution) else trial.suggest_float
        return ask(key, searched.low, searched.high, step=searched.step, log=searched.log)

    def decode(self, code: Any) -> Any:
        if self.listed:
            return self.listed[code]
        if self.shaped:
            return float(self._quantile(code))
        if self.is_choice:  # a storage gives back only an equal
            return self.distribution.choices[int(self.distribution.to_internal_repr(code))]
        return code

    def signature(self) -> list[Any]:
        """Equal for two axes that give the same values."""
        shape = self._quantile(np.linspace(0.01, 0.99, 9)) if self.shaped else ()
        return [self.distribution, self.listed, [f"{value:.9g}" for value in shape]]

    def size(self) -> float:
        searched = self.distribution
        if self.is_choice:
            return len(searched.choices)
        if searched.step is None:
            return 1 if searched.single() else math.inf
        return float(round((searched.high - searched.low) / searched.step) + 1)

    def _quantile(self, share: Any) -> Any:
        return self.shaped.ppf(share) if hasattr(self.shaped, "ppf") else self.shaped.icdf(share)


class SearchSpace:
    """One dict of parameters, or a choice among several.

    Attributes:
        branches: The axes of each dict, by the names that a trial has.
    """

    def __init__(self, given: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        dicts = [given] if isinstance(given, Mapping) else given
        if not dicts or not all(isinstance(entry, Mapping) for entry in dicts):
            raise TypeError("param_distributions must be a dict, or a list of one or more dicts.")
        self.branches: list[dict[str, Axis]] = []
        for branch, entry in enumerate(dicts):
            prefix = f"{branch}/" if len(dicts) > 1 else ""
            axes = [_axis(name, values) for name, values in entry.items()]
            self.branches.append({prefix + axis.key: axis for axis in axes})
        choice = Axis(_BRANCH, CategoricalDistribution(range(len(dicts))))
        self._choice = {_BRANCH: choice} if len(dicts) > 1 else {}

    def size(self) -> float:
        """The number of different candidates."""
        return sum(math.prod(axis.size() for axis in axes.values()) for axes in self.branches)

    def signature(self) -> list[Any]:
        """Equal for two spaces that decode every trial alike."""
        return [{axis.name: axis.signature() for axis in axes.values()} for axes in self.branches]

    def names(self) -> dict[str, str]:
        """The estimator's name for each of a trial's parameters.

        The choice among several dicts is named after a parameter that each of them fixes.
        """
        fixed = [[a.name for a in axes.values() if a.size() == 1] for axes in self.branches]
        shared = (name for name in fixed[0] if all(name in each for each in fixed))
        names = {key: axis.name for axes in self.branches for key, axis in axes.items()}
        return {_BRANCH: next(shared, _BRANCH)} | names

    def choosing(self, branch: int) -> dict[str, Any]:
        """The parameter, if there is any, that puts a trial on this branch."""
        return dict.fromkeys(self._choice, branch)

    def branch_of(self, encoded: Mapping[str, Any]) -> int | None:
        return encoded.get(_BRANCH) if self._choice else 0

    def _axes_of(self, encoded: Mapping[str, Any]) -> dict[str, Axis]:
        branch: Any = self.branch_of(encoded)
        return self.branches[branch] if branch in range(len(self.branches)) else {}

    def suggest(self, trial: Trial) -> dict[str, Any]:
        """The trial's setting."""
        encoded = {key: axis.suggest(trial, key) for key, axis in self._choice.items()}
        encoded |= {key: axis.suggest(trial, key) for key, axis in self._axes_of(encoded).items()}
        return self.decode(encoded)

    def decode(self, encoded: Mapping[str, Any]) -> dict[str, Any]:
        """The setting of a trial that has these parameters."""
        axes = self._axes_of(encoded)
        return {axis.name: axis.decode(encoded[key]) for key, axis in axes.items()}

    def distributions(self, encoded: Mapping[str, Any]) -> dict[str, BaseDistribution]:
        """Those that `suggest` gives a trial on this branch."""
        axes = self._choice | self._axes_of(encoded)
        return {key: axis.distribution for key, axis in axes.items()}

    def varying(self, encoded: Mapping[str, Any]) -> dict[str, Any]:
        """Without the parameters that have one value, about which no sampler is asked."""
        axes = self._choice | self._axes_of(encoded)
        return {key: code for key, code in encoded.items() if axes[key].size() > 1}


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and value == value


def plain(value: Any) -> Any:
    """A NumPy scalar as Python's own."""
    is_plain = isinstance(value, np.integer | np.floating | np.bool_ | np.str_)
    return value.item() if is_plain and not isinstance(value, np.timedelta64) else value


def _axis(name: str, given: Any) -> Axis:
    """From whatever `RandomizedSearchCV` takes, except a text, whose letters are never meant."""
    if isinstance(given, BaseDistribution):
        return Axis(name, given)
    if _has_quantiles(given):
        return _from_scipy(name, given)
    if hasattr(given, "rvs"):
        return _from_draws(name, given)
    is_indexed = hasattr(given, "__len__") and hasattr(given, "__getitem__")
    if isinstance(given, Mapping):  # scikit-learn looks up 0, 1, 2...
        if set(given) == set(range(len(given))):
            return _listed(name, [given[index] for index in range(len(given))])
    elif is_indexed and not isinstance(given, str) and getattr(given, "ndim", 1) > 0:
        return _listed(name, given)
    raise TypeError(
        f"The parameter {name!r} needs a list, or a SciPy or Optuna distribution. For one fixed "
        f"value, write [{given!r}]."
    )


def _listed(name: str, given: Iterable[Any]) -> Axis:
    if isinstance(given, range) and len(given) > 2:
        low, high = sorted((given[0], given[-1]))
        return Axis(name, IntDistribution(low, high, step=abs(given.step)))
    values = list(map(plain, given))
    if not values:
        raise ValueError(f"The list for {name!r} is empty: give it at least one value.")
    if len(values) > 2 and all(map(is_number, values)):  # the search can use their order
        return Axis(name, IntDistribution(0, len(values) - 1), sorted(values))
    are_plain = all(isinstance(value, PLAIN) for value in values)
    if are_plain and len(set(values)) == len(values):
        return Axis(name, CategoricalDistribution(values))
    return Axis(name, CategoricalDistribution(range(len(values))), values)


def _from_scipy(name: str, frozen: Any) -> Axis:
    family = getattr(frozen, "dist", frozen)
    low, high = map(float, frozen.support())
    if math.isnan(low):  # invalid, or a single value as in uniform(3, 0)
        return _from_draws(name, frozen)
    if hasattr(family, "xk"):  # rv_discrete(values=...), which may be shifted
        return _listed(name, family.xk[family.pk > 0] + (frozen.support()[0] - family.xk[0]))
    first, last = (_TAIL if math.isinf(low) else 0.0), (1 - _TAIL if math.isinf(high) else 1.0)
    kind = getattr(family, "name", "")
    if hasattr(family, "pmf") and hasattr(frozen, "ppf"):
        ends = (low, high) if kind == "randint" else frozen.ppf([_TAIL, 1 - _TAIL])
        return Axis(name, IntDistribution(int(ends[0]), int(ends[1])))
    if kind == "uniform":
        return Axis(name, FloatDistribution(low, high))
    if kind in ("loguniform", "reciprocal") and low > 0:
        return Axis(name, FloatDistribution(low, high, log=True))
    # An end such as expon's 0 is never drawn, and is often no valid value.
    searched = FloatDistribution(max(first, 1e-6), min(last, 1 - 1e-6))
    return Axis(name, searched, shaped=frozen)


def _has_quantiles(given: Any) -> bool:
    """Whether it is a distribution of single numbers, whose quantiles describe what it draws."""
    if not (hasattr(given, "support") and (hasattr(given, "ppf") or hasattr(given, "icdf"))):
        return False
    draws = [getattr(given, "rvs", None), getattr(getattr(given, "dist", given), "_rvs", None)]
    is_scipys = all(draw.__module__.startswith("scipy.") for draw in draws if draw)
    try:
        return is_scipys and np.ndim(given.support()[0]) == 0
    except TypeError:  # a family such as `loguniform`, given without its arguments
        return False


def _from_draws(name: str, given: Any) -> Axis:
    state = np.random.RandomState(0)
    try:
        draws = [plain(given.rvs(random_state=state)) for _ in range(_DRAWS)]
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The distribution for {name!r} has invalid arguments: check its range. {error}"
        ) from error
    different = list({digest(draw): draw for draw in draws}.values())
    # Repeated numbers weigh their part of the range. Other repeats would only be fitted again.
    return _listed(name, draws if len(different) > 2 and all(map(is_number, draws)) else different)
