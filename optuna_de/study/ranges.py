"""Which parameters are searched, and in which ranges, when the trials disagree about it.

Users edit ranges and freeze parameters midway, ranges depend on other parameters, and a deep tree
of choices keeps asking for new names. What is kept here does not depend on the order in which
trials are seen.
"""

from __future__ import annotations

from bisect import insort
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

from optuna.distributions import BaseDistribution, IntDistribution
from optuna.trial import FrozenTrial

from optuna_de.study.optuna_api import fixed_params
from optuna_de.study.outcomes import outcome

_SETTLING_TRIALS = 5  # in a row, after which a new range or an imposed value replaces the others
_SETTLING_OF_DEPENDENT = 30  # since a search that converges keeps to one of its ranges by itself
_MOST_EDITS = 8
_FEWEST_NAMES, _NAMES_PER_PARAMETER = 128, 4  # that a bounded space holds, and per widest trial
_RENEWALS = 8  # of those names per doubling of the study, which keeps the cost per trial constant
_BEST_TRIALS = 2  # whose names are always among them


class Layout(NamedTuple):
    """What a study searches now.

    Attributes:
        frozen: The parameters that the user holds at one value.
        dependent: The parameters whose ranges depend on others.
    """

    distributions: dict[str, BaseDistribution]
    frozen: dict[str, Any]
    dependent: frozenset[str]


class _Usage:
    """The trials that used one range of a parameter."""

    __slots__ = ("count", "distribution", "first", "last")

    def __init__(self, distribution: BaseDistribution, number: int) -> None:
        self.distribution, self.first, self.last, self.count = distribution, number, number, 0


def hull(a: Any, b: Any) -> BaseDistribution:
    """The smallest range around two. Optuna lets only their bounds and steps differ."""
    low, high = min(a.low, b.low), max(a.high, b.high)
    is_aligned = a.step and a.step == b.step and (a.low - b.low) % a.step == 0
    step = a.step if is_aligned else 1 if isinstance(a, IntDistribution) else None
    around: BaseDistribution = type(a)(low, high, log=a.log, step=step)
    return around


class _Parameter:
    """The ranges that one parameter has had, and the values that were imposed on it."""

    def __init__(self, distribution: BaseDistribution, number: int) -> None:
        self.latest = self.newest = _Usage(distribution, number)
        self.usages = {self._key(distribution): self.latest}
        self.hull = distribution
        self.last_free = self._last_enqueued = -1
        self._imposed: list[tuple[int, Any]] = []  # the latest few, by trial number
        self._first_single: dict[str, int] = {}  # by the value of a range with `low == high`

    @staticmethod
    def _key(distribution: Any) -> object:
        has_range = hasattr(distribution, "low")
        return (distribution.low, distribution.high, distribution.step) if has_range else None

    def see(self, distribution: BaseDistribution, number: int) -> None:
        usage = self.latest
        if distribution.__dict__ != usage.distribution.__dict__:
            if type(distribution) is not type(self.hull):
                return  # only `add_trial` gets a parameter of another kind past Optuna
            key = self._key(distribution)
            if key not in self.usages:
                self.usages[key] = _Usage(distribution, number)
                self.hull = hull(self.hull, distribution)
            usage = self.latest = self.usages[key]
        usage.count += 1
        if number > usage.last:
            usage.last = number
        elif number < usage.first:
            usage.first = number
        if usage.last > self.newest.last:
            self.newest = usage

    def varies(self) -> bool:
        """Whether its ranges come and go, as those do that depend on other parameters."""
        if not 1 < len(self.usages) <= _MOST_EDITS:
            return len(self.usages) > 1
        usages = sorted(self.usages.values(), key=lambda usage: usage.first)
        brief = sum(usage.count < _SETTLING_TRIALS for usage in usages[:-1])
        return brief > 1 or any(a.last > b.first for a, b in pairwise(usages))

    def since_replaced(self) -> int:
        """The trials since the newest range replaced the others; below 0 if it has not."""
        newest = self.newest
        if len(self.usages) == 1:
            return -1
        since = newest.count - (_SETTLING_OF_DEPENDENT if self.varies() else _SETTLING_TRIALS)
        is_alone = since >= 0 and all(
            usage is newest or usage.last < newest.first for usage in self.usages.values()
        )
        return since if is_alone else -1

    def distribution(self) -> BaseDistribution:
        return self.newest.distribution if self.since_replaced() >= 0 else self.hull

    def see_imposed(self, number: int, value: Any, is_enqueued: bool, is_single: bool) -> None:
        insort(self._imposed, (number, value), key=itemgetter(0))
        del self._imposed[:-_SETTLING_TRIALS]
        if is_enqueued:
            self._last_enqueued = max(number, self._last_enqueued)
        if is_single:
            key = repr(value)
            self._first_single[key] = min(number, self._first_single.get(key, number))

    def frozen(self, name: str, running: Sequence[FrozenTrial]) -> dict[str, Any]:
        """Its value, if its latest trials have all had that one imposed on them."""
        (first, value), (last, _) = self._imposed[0], self._imposed[-1]
        if self._last_enqueued == last and any(
            trial.number > last and name not in fixed_params(trial) for trial in running
        ):
            return {}  # the queue has run out
        # A range that depends on another parameter shrinks to one value now and then.
        first = min(first, self._first_single.get(repr(value), first))
        is_lasting = sum(other == value for _, other in self._imposed) == _SETTLING_TRIALS
        return {name: value} if is_lasting and first > self.last_free else {}


class Ranges:
    """Follows the parameters of one study, whose first objective is multiplied by `sign`."""

    def __init__(self, sign: float) -> None:
        self._sign, self._widest = sign, 0
        self._parameters: dict[str, _Parameter] = {}
        self._ever_imposed: set[str] = set()
        self._kept_for = (0, 0)  # the number below which the trials were read, and for what limit
        self._kept: set[str] = set()

    def see(self, trial: FrozenTrial, held: Iterable[str]) -> None:
        """Takes a finished trial, of which a wrapping sampler has `held` some parameters."""
        number, enqueued, asked = trial.number, fixed_params(trial), trial.distributions
        imposed = {*enqueued, *held}
        # A trial that is imposed whole, as a replicate is, says nothing of the trials to come.
        has_choice = any(name not in imposed and not d.single() for name, d in asked.items())
        for name, distribution in asked.items():
            if (parameter := self._parameters.get(name)) is None:
                parameter = self._parameters[name] = _Parameter(distribution, number)
            parameter.see(distribution, number)
            is_single = getattr(distribution, "low", 0) == getattr(distribution, "high", 1)
            if has_choice and (is_single or name in imposed):
                parameter.see_imposed(number, trial.params[name], name in enqueued, is_single)
                self._ever_imposed.add(name)
            elif has_choice and number > parameter.last_free:
                parameter.last_free = number
        self._widest = max(self._widest, len(asked))
        if number < self._kept_for[0]:
            self._kept_for = (0, 0)

    def last_use(self, name: str) -> int | None:
        """The number of the latest finished trial that has this parameter."""
        return known.newest.last if (known := self._parameters.get(name)) else None

    def last_change(self) -> int:
        """The latest trial that brought a new parameter, or a range that the user has edited."""
        return max(
            (
                min(usage.first for usage in known.usages.values())
                if known.varies()
                else known.newest.first
                for known in self._parameters.values()
            ),
            default=0,
        )

    def is_just_replaced(self, name: str, trials: int) -> bool:
        """Whether its range was replaced fewer than so many `trials` ago."""
        return name in self._parameters and 0 <= self._parameters[name].since_replaced() < trials

    def layout(self, names: set[str] | None, running: Sequence[FrozenTrial]) -> Layout:
        """Of these `names`. With `None` it has all, and those of the `running` trials too."""
        known = self._parameters if names is None else {n: self._parameters[n] for n in names}
        found = {name: parameter.distribution() for name, parameter in known.items()}
        for trial in running if names is None else ():
            found = trial.distributions | found
        searched = {name: found[name] for name in found if not found[name].single()}
        frozen: dict[str, Any] = {}
        for name in self._ever_imposed:
            frozen |= self._parameters[name].frozen(name, running)
        dependent = frozenset(
            name
            for name, parameter in known.items()
            if name in searched and parameter.varies() and parameter.since_replaced() < 0
        )
        return Layout(searched, frozen, dependent)

    def bounded_names(self, finished: Sequence[FrozenTrial], count: int) -> set[str] | None:
        """Those of the best trials and the most used ones; `None` while there are few in all."""
        limit = max(_FEWEST_NAMES, _NAMES_PER_PARAMETER * self._widest)
        if len(self._parameters) <= limit:
            return None
        period = max(1, 2 ** (count.bit_length() - 1) // _RENEWALS)
        stop = count - count % period
        if self._kept_for != (stop, limit):
            trials = [trial for trial in finished if trial.number < stop]
            trials.sort(key=lambda trial: (outcome(trial, self._sign), trial.number))
            uses = Counter(name for trial in trials for name in trial.params)
            of_best = {name for trial in trials[:_BEST_TRIALS] for name in trial.params}
            ranked = sorted(uses, key=lambda name: (name not in of_best, -uses[name], name))
            self._kept_for, self._kept = (stop, limit), set(ranked[:limit])
        return self._kept
