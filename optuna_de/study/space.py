"""The map between Optuna's parameters and genes in the unit cube.

A parameter's *number* is its value, or for a categorical the place of its choice.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from optuna_de.core.arrays import Floats, Mask, fill_nan

RESOLUTION = 2.0**40  # genes closer than this share of their range count as equal
_BRACKETS = str.maketrans("()", "[]", " ")


def stable_hash(text: str) -> int:
    """Unlike `hash`, the same in every process."""
    return zlib.crc32(text.encode(errors="backslashreplace"))


def cell_hashes(points: Floats) -> NDArray[np.uint64]:
    """A 64-bit hash of each gene and its column, 0 where inactive. A row's sum is its key."""
    bits = np.round(fill_nan(points, 0.0) * RESOLUTION).astype(np.uint64)
    bits += np.arange(1, points.shape[1] + 1, dtype=np.uint64) << np.uint64(41)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0x9E3779B97F4A7C15):
        bits *= np.uint64(multiplier)
        bits ^= bits >> np.uint64(31)
    return bits * ~np.isnan(points)


def point_keys(points: Floats) -> list[int]:
    """The same number for rows with the same parameters."""
    keys: list[int] = cell_hashes(points).sum(axis=1).tolist()
    return keys


class _Choices:
    """A categorical's choices in an order of our own, so the user's order has no effect."""

    def __init__(self, distribution: CategoricalDistribution) -> None:
        self._distribution = distribution
        listed = distribution.choices
        is_plain = all(isinstance(choice, bool | int | float | str | None) for choice in listed)
        order = list(range(len(listed)))
        if is_plain:  # another object's repr may hold its address
            order.sort(key=lambda index: stable_hash(repr(listed[index])))
        self.values = [listed[index] for index in order]
        self._places = {index: place for place, index in enumerate(order)}
        # Optuna stores equal choices, such as 0 and False, as the first of them.
        stored = enumerate(map(self.place, self.values))
        self.stored_as = {place: other for place, other in stored if other != place}

    def place(self, choice: Any) -> float:
        try:
            return self._places[int(self._distribution.to_internal_repr(choice))]
        except ValueError:
            return math.nan


def _extent(distribution: BaseDistribution) -> tuple[float, float, float, bool]:
    if isinstance(distribution, CategoricalDistribution):
        return 0, len(distribution.choices) - 1, 1, False
    if isinstance(distribution, FloatDistribution | IntDistribution):
        return distribution.low, distribution.high, distribution.step or 0, distribution.log
    raise TypeError(f"{distribution!r} is not supported: use a float, integer or categorical one.")


class Space:
    """Named parameters, one gene each. Every value on a grid gets a cell of its gene."""

    def __init__(self, distributions: Mapping[str, BaseDistribution]) -> None:
        self.distributions = dict(sorted(distributions.items()))
        self.names = list(self.distributions)
        extents = np.array([_extent(d) for d in self.distributions.values()], float).reshape(-1, 4)
        self.low, self.high, self.step = extents.T[:3]
        self._log = np.flatnonzero(extents[:, 3])
        self._grid = np.flatnonzero(self.step)
        self._choices = {
            column: _Choices(distribution)
            for column, distribution in enumerate(self.distributions.values())
            if isinstance(distribution, CategoricalDistribution)
        }
        self.is_log: Mask = extents[:, 3] > 0
        self.discrete: Mask = self.step > 0
        self.categorical: Mask = np.isin(np.arange(len(self)), list(self._choices))
        self._first = self._warped(self.low - self.step / 2)
        self._last = self._warped(self.high + self.step / 2)
        # Halves keep the widest float ranges from overflowing.
        self._half_width = np.maximum(self._last / 2 - self._first / 2, 1e-320)

    def __len__(self) -> int:
        return len(self.names)

    def choices(self, column: int) -> list[Any]:
        """The choices of a categorical, in the order of their cells."""
        return self._choices[column].values

    def _warped(self, numbers: Floats) -> Floats:
        warped = numbers.copy()
        if len(self._log):
            warped[..., self._log] = np.log(numbers[..., self._log])
        return warped

    def _on_grid(self, numbers: Floats) -> Floats:
        if len(self._grid):
            low, step = self.low[self._grid], self.step[self._grid]
            numbers[..., self._grid] = (
                low + np.round((numbers[..., self._grid] - low) / step) * step
            )
        return np.minimum(np.maximum(numbers, self.low), self.high)

    def decode(self, genes: Floats) -> Floats:
        numbers = self._first * (1.0 - genes) + self._last * genes
        if len(self._log):
            numbers[..., self._log] = np.exp(numbers[..., self._log])
        return self._on_grid(numbers)

    def encode(self, numbers: Floats) -> Floats:
        """The genes of the nearest valid numbers; NaN stays NaN."""
        return self._genes_of(self._on_grid(numbers.copy()))

    def _genes_of(self, numbers: Floats) -> Floats:
        return ((self._warped(numbers) / 2 - self._first / 2) / self._half_width).clip(0.0, 1.0)

    def snap(self, genes: Floats) -> Floats:
        """The genes of the evaluated point: the same for all that give the same parameters."""
        numbers = self.decode(genes)
        for column, choices in self._choices.items():
            for place, stored in choices.stored_as.items():
                numbers[numbers[:, column] == place, column] = stored
        return self._genes_of(numbers)

    def read(self, configurations: Sequence[Mapping[str, Any]]) -> Floats:
        """A row of numbers for each dict of parameters, with NaN for those that it lacks."""
        numbers = np.empty((len(configurations), len(self)))
        for column, name in enumerate(self.names):
            if choices := self._choices.get(column):
                found = [choices.place(c[name]) if name in c else math.nan for c in configurations]
            else:
                found = [c.get(name, math.nan) for c in configurations]
            numbers[:, column] = found
        return numbers

    def pinned(self, fixed: Mapping[str, Any]) -> Floats:
        """The genes of the `fixed` values, with NaN for the other parameters.

        Optuna checks an enqueued value only if its trial asks for it, so it can be anything.
        """
        if not fixed:
            return np.full(len(self), np.nan)
        usable = {}
        for name in fixed.keys() & self.distributions.keys():
            with suppress(OverflowError, TypeError, ValueError):
                distribution = self.distributions[name]
                usable[name] = distribution.to_external_repr(
                    distribution.to_internal_repr(fixed[name])
                )
        genes: Floats = self.encode(self.read([usable]))[0]
        return genes

    def read_genes(self, named_genes: Sequence[Mapping[str, float]]) -> Floats:
        columns = [[genes.get(name, math.nan) for genes in named_genes] for name in self.names]
        return np.array(columns, dtype=float).reshape(len(self), len(named_genes)).T

    def params(self, genes: Floats) -> dict[str, Any]:
        """One row of genes as the Python values that Optuna expects."""
        params = dict(zip(self.names, self.decode(genes).tolist(), strict=True))
        for column in self._grid.tolist():
            name = self.names[column]
            distribution = self.distributions[name]
            if column in self._choices:
                params[name] = self._choices[column].values[round(params[name])]
            elif isinstance(distribution, IntDistribution):  # exact beyond 2**53 too
                steps = max(0, round((round(params[name]) - distribution.low) / distribution.step))
                params[name] = min(distribution.low + steps * distribution.step, distribution.high)
        return params

    def alternatives(self, column: int, limit: int, rng: np.random.Generator) -> Floats:
        """The genes of all of a parameter's values in random order, or of `limit` random ones."""
        step = self.step[column]
        count = round((self.high[column] - self.low[column]) / step) + 1 if step else math.inf
        if count > limit:
            return rng.random(limit)
        numbers = self.low[column] + step * rng.permutation(int(count))
        alone = Space({"": self.distributions[self.names[column]]})
        return alone.encode(numbers[:, None])[:, 0]


def nearest_values(
    params: Mapping[str, Any], distributions: Mapping[str, BaseDistribution]
) -> dict[str, Any]:
    """The valid values nearest to those of another space, less those that have no counterpart."""
    nearest: dict[str, Any] = {}
    for name in (name for name in params if name in distributions):
        kind: Any = distributions[name]
        value = params[name]
        if isinstance(kind, CategoricalDistribution):
            if (place := _nearest_choice(value, kind)) is not None:
                nearest[name] = kind.choices[place]
        elif isinstance(value, Real) and value == value:
            value = min(max(value, kind.low), kind.high)
            if kind.step:
                stepped = kind.low + round((value - kind.low) / kind.step) * kind.step
                value = value if math.isclose(value, stepped, rel_tol=1e-15) else stepped
            nearest[name] = (round if isinstance(kind, IntDistribution) else float)(value)
    return nearest


def _nearest_choice(value: Any, kind: CategoricalDistribution) -> int | None:
    """The place of the same choice, or else of one spelt alike, or of the nearest number."""
    with suppress(ValueError):
        return int(kind.to_internal_repr(value))
    spellings = [_spelling(choice) for choice in kind.choices]
    if (spelling := _spelling(value)) in spellings:
        return spellings.index(spelling)
    sizes: dict[int, Any] = {
        place: choice for place, choice in enumerate(kind.choices) if is_number(choice)
    }
    if not (sizes and is_number(value)):
        return None
    # Lists of positive numbers mostly grow by factors.
    scale = math.log if min(value, *sizes.values()) > 0 else float
    return min(sizes, key=lambda place: abs(scale(sizes[place]) - scale(value)))


def _spelling(choice: Any) -> str:
    """What survives a round trip through JSON or text, which make a tuple a list or a string."""
    return str(choice).casefold().translate(_BRACKETS).replace(",]", "]")


def is_number(choice: Any) -> bool:
    size: Any = choice
    return isinstance(choice, Real) and not isinstance(choice, bool) and bool(abs(size) < 1e300)
