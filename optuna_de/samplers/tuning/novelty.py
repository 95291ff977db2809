"""Which configurations were tried. Only the parameters that a trial used count.

An objective asks for parameters as a function of the answers so far. So a candidate that agrees
with a trial on all of that trial's parameters would repeat it, whatever its other genes are.
"""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask, Rng, fill_nan
from optuna_de.core.population import Offspring
from optuna_de.samplers.tuning.retries import Retries
from optuna_de.screening.domain import Conditions
from optuna_de.study.history import StudyHistory
from optuna_de.study.space import RESOLUTION, cell_hashes, point_keys

_LONGEST_GRID = 4096  # of a longer one, the search for untried values takes a sample
_BATCH = 4096
_LASTING = 8  # trials without a parameter and then with it, before it counts as added for good


def _preimage(history: StudyHistory, row: int) -> Floats:
    """The lowest and the highest genes that a trial's own ranges would turn into that trial."""
    space, trial = history.space, history.trials[row]
    numbers = np.repeat(space.decode(history.points[row][None]), 2, axis=0)
    for name in history.layout.dependent.intersection(trial.params):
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

    def see_longer(self, points: Floats, rows: list[int]) -> None:
        self.longer_keys.update(point_keys(np.where(self.active, points[rows], np.nan)))
        self.longer_count += len(rows)
        self.first_longer = min(self.first_longer, *rows)

    def is_outdated(self) -> bool:
        """Whether the objective has since gained parameters, as opposed to taking a new branch."""
        if not self.longer_count or self.last > self.first_longer:
            return False
        is_lasting = len(self.rows) >= _LASTING and self.longer_count >= _LASTING
        return is_lasting or not self.keys.isdisjoint(self.longer_keys)


class Tried:
    """The finished trials in one space, by their pattern of active parameters.

    Attributes:
        retries: What has only failed, and counts as untried again after a wait.
    """

    def __init__(self, history: StudyHistory) -> None:
        self._history = history
        self._patterns: dict[bytes, _Pattern] = {}
        self._preimages = np.empty((0, 2, len(history.space)))
        self._is_used_up = False
        self.retries = Retries(history)

    def add(self, rows: Indices) -> None:
        history, fresh = self._history, defaultdict(list)
        self.retries.add(rows)
        # The others' unsearched parameters would be drawn anew.
        rows = rows[history.is_in_space[rows]]
        # One that failed may have stopped before it asked for all its parameters.
        if history.layout.dependent and len(sound := rows[history.penalties[rows] < np.inf]):
            boxes = [_preimage(history, row) for row in sound.tolist()]
            self._preimages = np.concatenate([self._preimages, boxes])
        for row, active in zip(rows.tolist(), ~np.isnan(history.points[rows]), strict=True):
            fresh[active.tobytes()].append(row)
        for name, members in fresh.items():
            if name not in self._patterns:
                self._patterns[name] = new = _Pattern(np.frombuffer(name, dtype=bool))
                for other in filter(new.is_within, self._patterns.values()):
                    new.see_longer(history.points, other.rows)
            pattern, known = self._patterns[name], len(self._patterns[name].keys)
            pattern.keys.update(point_keys(history.points[members]))
            pattern.rows += members
            pattern.last = max(pattern.last, *members)
            self._is_used_up &= len(pattern.keys) == known
            for other in self._patterns.values():
                if other.is_within(pattern):
                    other.see_longer(history.points, members)

    def current(self, rows: Indices) -> Indices:
        """The `rows`, less those from before the objective gained parameters."""
        for pattern in self._patterns.values():
            if pattern.is_outdated():
                rows = rows[(np.isnan(self._history.points[rows]) == pattern.active).any(axis=1)]
        return rows

    def running(self, number: int, conditions: Conditions) -> tuple[Floats, Floats]:
        """What the other running trials are likely to be, and all that they may be."""
        space = self._history.space
        others = [
            (trial, metadata) for trial, metadata in self._history.running if trial.number != number
        ]
        if not others:
            return np.empty((0, len(space))), np.empty((0, len(space)))
        asked = space.encode(space.read([trial.params for trial, _ in others]))
        planned = space.snap(
            space.read_genes([metadata.genes if metadata else {} for _, metadata in others])
        )
        likely = fill_nan(asked, conditions.masked(planned))
        # One with fewer parameters than predicted may be on a shorter branch, so that counts too.
        fewer = asked[(np.isnan(asked) != np.isnan(likely)).any(axis=1)]
        fewer = fewer[np.array([not self._is_partial(genes) for genes in fewer], dtype=bool)]
        return likely[~np.isnan(likely).all(axis=1)], np.concatenate([likely, fewer])

    def _is_partial(self, points: Floats) -> bool:
        """Whether a running trial with these genes seems to have more parameters to ask for.

        One that has a continuous value rules out next to nothing, and so may pass for whole.
        """
        active = ~np.isnan(points)
        if (active & ~self._history.space.discrete).any():
            return False
        is_known = active.tobytes() in self._patterns
        return not is_known and any(map(_Pattern(active).is_within, self._patterns.values()))

    def first_or_new(
        self, ranked: Offspring, running: Floats, pinned: Floats, rng: Rng
    ) -> Offspring:
        """The first untried child; failing that any untried genes, or else the first child."""
        row = self.first_untried(self._history.space.snap(ranked.genes), running)
        child = ranked.take(np.array([row or 0]))
        if row is None and (genes := self.find_untried(running, pinned, rng)) is not None:
            child.genes = genes[None]
        return child

    def first_untried(self, points: Floats, running: Floats) -> int | None:
        """The first of the `points` that repeats neither a finished trial nor a `running` one."""
        patterns = {name: p for name, p in self._patterns.items() if not p.is_outdated()}
        for active in ~np.isnan(running):
            if active.tobytes() not in patterns:
                patterns[active.tobytes()] = _Pattern(active)
        ruling = [pattern for pattern in patterns.values() if pattern.bits]
        if not ruling:
            return 0 if len(points) else None
        masks = np.array([pattern.active for pattern in ruling], dtype=np.uint64).T
        taken, due = set(point_keys(running)) if len(running) else set(), self.retries.settings()
        for start, stop in ((0, 4), (4, len(points))):  # usually the first will do
            for row, keys in enumerate((cell_hashes(points[start:stop]) @ masks).tolist(), start):
                is_repeat = any(
                    ((key in pattern.keys and key not in due) or key in taken)
                    and key not in pattern.longer_keys
                    for key, pattern in zip(keys, ruling, strict=True)
                )
                if not (is_repeat or self._is_in_a_preimage(points[row])):
                    return row
        return None

    def _is_in_a_preimage(self, points: Floats) -> bool:
        """Whether dependent ranges would turn these genes into a finished trial."""
        if not len(self._preimages):
            return False
        lows, highs = self._preimages[:, 0], self._preimages[:, 1]
        is_outside = (points < lows - 1 / RESOLUTION) | (points > highs + 1 / RESOLUTION)
        return not is_outside.any(axis=1).all()

    def find_untried(self, running: Floats, pinned: Floats, rng: Rng) -> Floats | None:
        """Genes that were not tried, near the best trials; `None` once the space is used up."""
        due = self._history.genes[sorted(self.retries.settings().values())]
        for neighbours in chain([due], [] if self._is_used_up else self._neighbours(running, rng)):
            genes = fill_nan(pinned, neighbours)
            row = self.first_untried(self._history.space.snap(genes), running)
            if row is not None:
                found: Floats = genes[row]
                return found
        self._is_used_up |= bool(np.isnan(pinned).all())
        return None

    def _neighbours(self, running: Floats, rng: Rng) -> Iterator[Floats]:
        """Every trial with one gene changed. If anything is untried, then one of these is."""
        history, space = self._history, self._history.space
        rows = np.flatnonzero(history.is_finished)
        started = fill_nan(running, rng.random(running.shape))
        known = np.concatenate([history.genes[rows[history.members(rows).order()]], started])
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
