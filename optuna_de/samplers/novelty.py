"""Which configurations were tried. Only the parameters that a trial used count.

An objective asks for parameters as a function of the answers so far. So a candidate that agrees
with a trial on all of that trial's parameters would repeat it, whatever its other genes are.
"""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optuna_de.core.arrays import Floats, Indices, Mask, Rng, fill_nan
from optuna_de.samplers.table import Table

_RESOLUTION = 2.0**40  # genes closer than this share of their range count as equal
_LONGEST_GRID = 4096  # of a longer one, the search for untried values takes a sample
_BATCH = 4096
_LASTING = 8  # trials without a parameter and then with it, before it counts as added for good


def _cells(shown: Floats) -> NDArray[np.uint64]:
    """A 64-bit hash of each gene and its column, 0 where inactive. A row's sum is its key."""
    bits = np.round(fill_nan(shown, 0.0) * _RESOLUTION).astype(np.uint64)
    bits += np.arange(1, shown.shape[1] + 1, dtype=np.uint64) << np.uint64(41)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0x9E3779B97F4A7C15):
        bits *= np.uint64(multiplier)
        bits ^= bits >> np.uint64(31)
    return bits * ~np.isnan(shown)


def row_keys(shown: Floats) -> list[int]:
    keys: list[int] = _cells(shown).sum(axis=1).tolist()
    return keys


def _preimage(table: Table, row: int) -> Floats:
    """The lowest and the highest genes that a trial's own ranges would turn into that trial."""
    space, trial = table.space, table.trials[row]
    numbers = np.repeat(space.decode(table.shown[row][None]), 2, axis=0)
    for name in table.dependent.intersection(trial.params):
        own: Any = trial.distributions[name]
        column, value = space.names.index(name), trial.params[name]
        half = max((own.step or 0) - space.step[column], 0) / 2  # of a coarser grid's cell
        numbers[0, column] = space.low[column] if value <= own.low else value - half
        numbers[1, column] = space.high[column] if value >= own.high else value + half
    return space.encode(numbers)


class _Pattern:
    """The trials that used one set of parameters."""

    def __init__(self, active: Mask) -> None:
        self.active = active
        self.bits = int.from_bytes(np.packbits(active))
        self.rows: list[int] = []
        self.keys: set[int] = set()
        # Trials that used these parameters and more. A key that one of them shares belongs to a
        # trial that was cut short or had an older objective, and rules nothing out.
        self.longer_keys: set[int] = set()
        self.longer_count = 0
        self.first_longer = sys.maxsize
        self.last = -1

    def is_within(self, other: _Pattern) -> bool:
        return self.bits != other.bits and self.bits & other.bits == self.bits

    def see_longer(self, shown: Floats, rows: list[int]) -> None:
        self.longer_keys.update(row_keys(np.where(self.active, shown[rows], np.nan)))
        self.longer_count += len(rows)
        self.first_longer = min(self.first_longer, *rows)

    def is_outdated(self) -> bool:
        """Whether the objective has since gained parameters, as opposed to taking a new branch."""
        if not self.longer_count or self.last > self.first_longer:
            return False
        is_lasting = len(self.rows) >= _LASTING and self.longer_count >= _LASTING
        return is_lasting or not self.keys.isdisjoint(self.longer_keys)


class Tried:
    """The finished trials of one table, by their pattern of active parameters."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._patterns: dict[bytes, _Pattern] = {}
        self._preimages = np.empty((0, 2, len(table.space)))
        self._is_used_up = False

    def add(self, rows: Indices) -> None:
        table, fresh = self._table, defaultdict(list)
        rows = rows[table.is_whole[rows]]  # the others' unsearched parameters would be drawn anew
        # One that failed may have stopped before it asked for all its parameters.
        if table.dependent and len(sound := rows[table.penalties[rows] < np.inf]):
            boxes = [_preimage(table, row) for row in sound.tolist()]
            self._preimages = np.concatenate([self._preimages, boxes])
        for row, active in zip(rows.tolist(), ~np.isnan(table.shown[rows]), strict=True):
            fresh[active.tobytes()].append(row)
        for name, members in fresh.items():
            if name not in self._patterns:
                self._patterns[name] = new = _Pattern(np.frombuffer(name, dtype=bool))
                for other in filter(new.is_within, self._patterns.values()):
                    new.see_longer(table.shown, other.rows)
            pattern, known = self._patterns[name], len(self._patterns[name].keys)
            pattern.keys.update(row_keys(table.shown[members]))
            pattern.rows += members
            pattern.last = max(pattern.last, *members)
            self._is_used_up &= len(pattern.keys) == known
            for other in self._patterns.values():
                if other.is_within(pattern):
                    other.see_longer(table.shown, members)

    def current(self, rows: Indices) -> Indices:
        """The `rows`, less those from before the objective gained parameters."""
        for pattern in self._patterns.values():
            if pattern.is_outdated():
                rows = rows[(np.isnan(self._table.shown[rows]) == pattern.active).any(axis=1)]
        return rows

    def is_partial(self, shown: Floats) -> bool:
        """Whether a running trial with these genes seems to have more parameters to ask for.

        One that has a continuous value rules out next to nothing, and so may pass for whole.
        """
        active = ~np.isnan(shown)
        if (active & ~self._table.space.discrete).any():
            return False
        is_known = active.tobytes() in self._patterns
        return not is_known and any(map(_Pattern(active).is_within, self._patterns.values()))

    def first_untried(self, shown: Floats, running: Floats) -> int | None:
        """The first row of `shown` that repeats neither a finished trial nor a row of `running`."""
        patterns = {name: p for name, p in self._patterns.items() if not p.is_outdated()}
        for active in ~np.isnan(running):
            if active.tobytes() not in patterns:
                patterns[active.tobytes()] = _Pattern(active)
        ruling = [pattern for pattern in patterns.values() if pattern.bits]
        if not ruling:
            return 0
        masks = np.array([pattern.active for pattern in ruling], dtype=np.uint64).T
        taken = set(row_keys(running)) if len(running) else set()
        for start, stop in ((0, 4), (4, len(shown))):  # usually the first will do
            for row, keys in enumerate((_cells(shown[start:stop]) @ masks).tolist(), start):
                is_repeat = any(
                    (key in pattern.keys or key in taken) and key not in pattern.longer_keys
                    for key, pattern in zip(keys, ruling, strict=True)
                )
                if not (is_repeat or self._is_in_a_preimage(shown[row])):
                    return row
        return None

    def _is_in_a_preimage(self, shown: Floats) -> bool:
        """Whether dependent ranges would turn these genes into a finished trial."""
        if not len(self._preimages):
            return False
        lows, highs = self._preimages[:, 0], self._preimages[:, 1]
        is_outside = (shown < lows - 1 / _RESOLUTION) | (shown > highs + 1 / _RESOLUTION)
        return not is_outside.any(axis=1).all()

    def find_untried(self, running: Floats, pinned: Floats, rng: Rng) -> Floats | None:
        """Genes that were not tried, near the best trials; `None` once the space is used up."""
        if self._is_used_up:
            return None
        for neighbours in self._neighbours(running, rng):
            genes = fill_nan(pinned, neighbours)
            row = self.first_untried(self._table.space.snap(genes), running)
            if row is not None:
                found: Floats = genes[row]
                return found
        self._is_used_up = bool(np.isnan(pinned).all())
        return None

    def _neighbours(self, running: Floats, rng: Rng) -> Iterator[Floats]:
        """Every trial with one gene changed. If anything is untried, then one of these is."""
        table, space = self._table, self._table.space
        rows = np.flatnonzero(table.finished)
        started = fill_nan(running, rng.random(running.shape))
        known = np.concatenate([table.genes[rows[table.members(rows).order()]], started])
        start, size = 0, 1
        while start < len(known):
            for column in rng.permutation(len(space)).tolist():
                values = space.alternatives(column, _LONGEST_GRID, rng)
                block = known[start : start + size]
                for part in np.array_split(block, -(-len(block) * len(values) // _BATCH)):
                    genes = np.repeat(part, len(values), axis=0)
                    genes[:, column] = np.tile(values, len(part))
                    yield genes
            start, size = start + size, 4 * size
