"""Turns what `RandomizedSearchCV` takes for one parameter into an Optuna distribution."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from optuna_de._support.credentials import redact
from optuna_de._support.identity import digest

_TAIL = 1e-3  # the share cut from an unbounded end of a SciPy distribution
_DRAWS = 256  # that stand in for an object that can only be sampled
_PLAIN = bool | int | float | str | None
NO_MATCH = object()


@dataclass(frozen=True)
class Axis:
    """One parameter: what Optuna searches, and the estimator's value for each code.

    A code is what a trial holds: the value itself, an index into `listed`, or a quantile of
    `shaped`.
    """

    distribution: BaseDistribution
    listed: Sequence[Any] | None = None
    shaped: Any = None

    @property
    def suffix(self) -> str:
        """Says in the study's parameter name what is stored."""
        return " (index)" if self.listed else " (quantile)" if self.shaped else ""

    def decode(self, code: Any) -> Any:
        if self.listed:
            return self.listed[code]
        if self.shaped:
            return float(_quantile(self.shaped)(code))
        searched = self.distribution
        if isinstance(searched, CategoricalDistribution):  # a storage gives back only an equal
            return searched.choices[int(searched.to_internal_repr(code))]
        return code

    def is_code(self, value: Any) -> bool:
        """Whether it is one of the choices or, for a range, a finite number."""
        if isinstance(self.distribution, CategoricalDistribution):
            return value in self.distribution.choices
        return _is_number(value) and math.isfinite(value)

    def _nearest(self, value: Any) -> Any:
        """The code for `value`, or for the number closest to it; else `NO_MATCH`."""
        searched: Any = self.distribution
        if isinstance(searched, CategoricalDistribution):
            values = {index: self.decode(each) for index, each in enumerate(searched.choices)}
            same = [index for index, each in values.items() if _is_same(each, value)]
            if _is_number(value):
                same += [i for i, each in values.items() if _is_number(each) and each == value]
            if isinstance(value, str) and not same:  # a stored search has an object as its text
                same = [i for i, each in values.items() if _is_text_of(each, value)]
            return searched.choices[same[0]] if same else NO_MATCH
        if not _is_number(value):
            return NO_MATCH
        if self.listed:
            if math.isinf(value):  # which is equally far from every number
                return len(self.listed) - 1 if value > 0 else 0
            place: Any = math.log if min(value, self.listed[0]) > 0 else float
            distances = [
                (x != value and abs(place(x) - place(value)), not _is_same(x, value))
                for x in self.listed
            ]
            return distances.index(min(distances))
        code = float(self.shaped.cdf(value)) if self.shaped else value
        code = min(max(code, searched.low), searched.high)
        if searched.step:
            code = searched.low + round((code - searched.low) / searched.step) * searched.step
        return type(searched.low)(min(code, searched.high))

    def encode(self, equivalents: Sequence[Any]) -> tuple[Any, bool]:
        """The code that comes nearest to one of these equal values, and whether it gives it."""

        def misfit(code: Any, value: Any) -> tuple[bool, bool]:
            given = self.decode(code)
            if not _is_number(given):
                return False, False
            # A count and a share are different things.
            is_other_kind = isinstance(given, Integral) != isinstance(value, Integral)
            return is_other_kind, not math.isclose(given, value, rel_tol=1e-6)

        pairs = [(self._nearest(value), value) for value in equivalents]
        if not (pairs := [pair for pair in pairs if pair[0] is not NO_MATCH]):
            return NO_MATCH, False
        code, value = min(pairs, key=lambda pair: misfit(*pair))
        return code, not misfit(code, value)[1]

    def beside(self, code: float) -> float:
        """An invalid code that is nearest to this one. A sampler takes its score as less sure."""
        searched: Any = self.distribution
        return code + (code - searched.low or -1) * 1e-6

    def signature(self) -> list[Any]:
        """Equal for two axes that give the same values."""
        shape = _quantile(self.shaped)(np.linspace(0.01, 0.99, 9)) if self.shaped else ()
        return [self.distribution, self.listed, [f"{value:.9g}" for value in shape]]

    def size(self) -> float:
        searched: Any = self.distribution
        if isinstance(searched, CategoricalDistribution):
            return len(searched.choices)
        if searched.step is None:
            return 1 if searched.single() else math.inf
        return float(round((searched.high - searched.low) / searched.step) + 1)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and value == value


def _is_same(one: Any, other: Any) -> bool:
    """For scikit-learn `max_features=1` and `max_features=1.0` differ, and so do 0 and False."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other) or (math.isnan(one) and math.isnan(other))
    if isinstance(one, _PLAIN) or isinstance(other, _PLAIN):
        one, other = _plain(one), _plain(other)
        return type(one) is type(other) and one == other
    if inspect.isroutine(one):  # a digest knows only its name
        return one is other
    return digest(one) == digest(other)


def _is_text_of(given: Any, text: str) -> bool:
    if isinstance(given, Real | str | None):
        return False
    own, other = (re.sub(r" at 0x\w+", "", each) for each in (redact(str(given)), text))
    return own == other


def _quantile(frozen: Any) -> Any:
    return frozen.ppf if hasattr(frozen, "ppf") else frozen.icdf


def _plain(value: Any) -> Any:
    is_plain = isinstance(value, np.integer | np.floating | np.bool_ | np.str_)
    return value.item() if is_plain and not isinstance(value, np.timedelta64) else value


def _listed(name: str, given: Iterable[Any]) -> Axis:
    if isinstance(given, range) and len(given) > 2:
        low, high = sorted((given[0], given[-1]))
        return Axis(IntDistribution(low, high, step=abs(given.step)))
    values = list(map(_plain, given))
    if not values:
        raise ValueError(f"The list for {name!r} is empty: give it at least one value.")
    if len(values) > 2 and all(map(_is_number, values)):  # the search can use their order
        return Axis(IntDistribution(0, len(values) - 1), sorted(values))
    are_plain = all(isinstance(value, _PLAIN) for value in values)
    if are_plain and len(set(values)) == len(values):
        return Axis(CategoricalDistribution(values))
    return Axis(CategoricalDistribution(range(len(values))), values)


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
        return Axis(IntDistribution(int(ends[0]), int(ends[1])))
    if kind == "uniform":
        return Axis(FloatDistribution(low, high))
    if kind in ("loguniform", "reciprocal") and low > 0:
        return Axis(FloatDistribution(low, high, log=True))
    # An end such as expon's 0 is never drawn, and is often no valid value.
    searched = FloatDistribution(max(first, 1e-6), min(last, 1 - 1e-6))
    return Axis(searched, shaped=frozen)


def _has_quantiles(given: Any) -> bool:
    """Whether it is a distribution of single numbers, whose quantiles describe what it draws."""
    if not (hasattr(given, "support") and (hasattr(given, "ppf") or hasattr(given, "icdf"))):
        return False
    draws = [getattr(given, "rvs", None), getattr(getattr(given, "dist", given), "_rvs", None)]
    is_scipys = all(draw.__module__.startswith("scipy.") for draw in draws if draw)
    return is_scipys and np.ndim(given.support()[0]) == 0


def _from_draws(name: str, given: Any) -> Axis:
    state = np.random.RandomState(0)
    try:
        draws = [_plain(given.rvs(random_state=state)) for _ in range(_DRAWS)]
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The distribution for {name!r} has invalid arguments: check its range. {error}"
        ) from error
    different = list({digest(draw): draw for draw in draws}.values())
    # Repeated numbers weigh their part of the range. Other repeats would only be fitted again.
    return _listed(name, draws if len(different) > 2 and all(map(_is_number, draws)) else different)


def _is_list(given: Any) -> bool:
    """A text is none: its letters are never what was meant."""
    is_indexed = hasattr(given, "__len__") and hasattr(given, "__getitem__")
    return is_indexed and not isinstance(given, str) and getattr(given, "ndim", 1) > 0


def axis_of(name: str, given: Any) -> Axis:
    if isinstance(given, BaseDistribution):
        return Axis(given)
    try:
        has_quantiles = _has_quantiles(given)
    except TypeError:  # a family such as `loguniform`, given without its arguments
        has_quantiles = False
    if has_quantiles:
        return _from_scipy(name, given)
    if hasattr(given, "rvs"):
        return _from_draws(name, given)
    if isinstance(given, Mapping):  # scikit-learn looks up 0, 1, 2...
        if set(given) == set(range(len(given))):
            return _listed(name, [given[index] for index in range(len(given))])
    elif _is_list(given):
        return _listed(name, given)
    raise TypeError(
        f"The parameter {name!r} needs a list, or a SciPy or Optuna distribution. For one fixed "
        f"value, write [{given!r}]."
    )
