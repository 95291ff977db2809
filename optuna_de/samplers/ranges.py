"""Which range each parameter is searched in, when trials disagree about it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

from optuna.distributions import BaseDistribution, IntDistribution
from optuna.trial import FrozenTrial

# A new range replaces the earlier ones once this many trials in a row have used it.
SETTLING_TRIALS = 5
_SETTLING_OF_DEPENDENT = 30  # since a search that converges keeps to one of its ranges by itself
_MOST_EDITS = 8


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
    """What is kept does not depend on the order in which trials are seen."""

    def __init__(self, distribution: BaseDistribution, number: int) -> None:
        self.latest = self.newest = _Usage(distribution, number)
        self.usages = {self._key(distribution): self.latest}
        self.hull = distribution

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
        brief = sum(usage.count < SETTLING_TRIALS for usage in usages[:-1])
        return brief > 1 or any(a.last > b.first for a, b in pairwise(usages))

    def since_replaced(self) -> int:
        """The trials since the newest range replaced the others; below 0 if it has not."""
        newest = self.newest
        if len(self.usages) == 1:
            return -1
        since = newest.count - (_SETTLING_OF_DEPENDENT if self.varies() else SETTLING_TRIALS)
        is_alone = since >= 0 and all(
            usage is newest or usage.last < newest.first for usage in self.usages.values()
        )
        return since if is_alone else -1

    def distribution(self) -> BaseDistribution:
        return self.newest.distribution if self.since_replaced() >= 0 else self.hull


class Ranges:
    """Each parameter's range: the hull of all that it had, unless a new one has replaced them."""

    def __init__(self) -> None:
        self._parameters: dict[str, _Parameter] = {}

    def see(self, finished: Iterable[FrozenTrial]) -> None:
        for trial in finished:
            number = trial.number
            for name, distribution in trial.distributions.items():
                if name not in self._parameters:
                    self._parameters[name] = _Parameter(distribution, number)
                self._parameters[name].see(distribution, number)

    def __len__(self) -> int:
        return len(self._parameters)

    def _known(self, names: Iterable[str]) -> Iterator[tuple[str, _Parameter]]:
        return ((name, self._parameters[name]) for name in names if name in self._parameters)

    def last_uses(self, names: Iterable[str]) -> list[tuple[str, int]]:
        """Those of the `names` that a trial has used, each with the latest such trial's number."""
        return [(name, known.newest.last) for name, known in self._known(names)]

    def just_replaced(self, names: Iterable[str], trials: int) -> list[str]:
        """Those of the `names` whose range was replaced fewer than `trials` trials ago."""
        return [name for name, known in self._known(names) if 0 <= known.since_replaced() < trials]

    def dependent(self, names: Iterable[str]) -> frozenset[str]:
        """Those of the `names` whose range depends on other parameters."""
        return frozenset(
            name
            for name, known in self._known(names)
            if known.varies() and known.since_replaced() < 0
        )

    def distributions(
        self, names: set[str] | None, running: Iterable[FrozenTrial]
    ) -> dict[str, BaseDistribution]:
        """The `names` that have a choice. With `None` all do, and `running` trials add theirs."""
        wanted = self._parameters if names is None else names
        found = {name: known.distribution() for name, known in self._known(wanted)}
        for trial in running if names is None else ():
            found = trial.distributions | found
        return {name: found[name] for name in found if not found[name].single()}
