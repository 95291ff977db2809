"""The polish of "auto" with integers or inequalities: it descends, then tries other integers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from optuna_de.core.arrays import Floats, Rng
from optuna_de.optimize.box import Box
from optuna_de.optimize.polish.slopes import Scored
from optuna_de.optimize.polish.sqp import Descent
from optuna_de.optimize.repeats import Digests, is_untried

_PAIRS = 10  # per integer, which is all of them for up to six


def _integers(genes: Floats, box: Box) -> Floats:
    return box.decode(genes)[:, box.coarse]


def _single_moves(count: int) -> Floats:
    return np.vstack([np.eye(count), -np.eye(count)])


def _double_moves(count: int, rng: Rng) -> Floats:
    """Steps in two integers at once, of which there are too many to try all in a large problem."""
    singles, (first, second) = _single_moves(count), np.triu_indices(2 * count, 1)
    pairs = rng.permutation((second - first != count).nonzero()[0])[: _PAIRS * count]
    moves: Floats = singles[first[pairs]] + singles[second[pairs]]
    return moves


@dataclass(slots=True)
class LocalSearch:
    """Moves `centre` to neighbouring integers for as long as they are better once refitted.

    It scores all the `neighbours`, then lets a `descent` refit the reals of each in the `queue`.
    They differ in one integer, and once none of those is better, in two.
    """

    centre: Scored
    drift: Floats  # of the refitted reals, per step of each integer
    refitted: Floats  # the integers that have had a descent
    inverse_hessian: Floats | None = None
    multipliers: Floats | None = None
    descent: Descent | None = None
    neighbours: Floats | None = None
    queue: Scored | None = None
    reach: int = 0  # how many integers differ between the centre and the latest neighbours
    is_rough: bool = False  # whether the centre's descent was cut short
    is_done: bool = False

    @classmethod
    def around(cls, best: Scored, box: Box, rng: Rng) -> LocalSearch:
        drift = np.zeros((len(box.coarse), len(box.continuous)))
        search = cls(best, drift, np.empty((0, len(box.coarse))))
        return search._refitting(best, box) if len(box.continuous) else search._next(box, rng)

    @property
    def is_feasible(self) -> bool:
        return not self.centre.penalties[0]

    def propose(self, left: int, tried: Digests, box: Box, rng: Rng) -> tuple[LocalSearch, Floats]:
        """It passes over the steps whose points have all been `tried`."""
        search, nothing = self, self.centre.take(np.arange(0))
        while not search.is_done:
            genes = search.descent.genes() if search.descent else search.neighbours
            assert genes is not None
            if len(genes := genes[is_untried(box.decode(genes), tried)]):
                return search, genes[:left]
            search = search.after(nothing, box, rng)
        return search, nothing.genes

    def after(self, scored: Scored, box: Box, rng: Rng) -> LocalSearch:
        shape = len(scored), self.centre.inequalities.shape[1]
        if scored.inequalities.shape != shape:  # the user told another number of them
            scored = replace(scored, inequalities=np.full(shape, np.nan))
        with np.errstate(all="ignore"):  # values may be huge or infinite
            if self.descent:
                return self._descended(self.descent.after(scored), box, rng)
            search, ranked = replace(self, neighbours=None), scored.take(scored.order())
            if len(box.continuous):
                search = replace(search, queue=self._by_lagrangian(ranked))
            elif len(ranked) and ranked.standing() < self.centre.standing():
                return search._moved(ranked.take(np.arange(1)), box)
            return search._next(box, rng)

    def _by_lagrangian(self, ranked: Scored) -> Scored:
        """Those that a descent can start from. The Lagrangian predicts where it will end."""
        has_failed = np.isinf(np.where(ranked.penalties > 0, ranked.penalties, ranked.values))
        ranked = ranked.take((~has_failed).nonzero()[0])
        if self.multipliers is None:
            return ranked
        lagrangians = ranked.values + np.nan_to_num(ranked.inequalities) @ self.multipliers
        lagrangians[~np.isfinite(lagrangians)] = self.centre.values[0]
        return ranked.take(lagrangians.argsort(kind="stable"))

    def _descended(self, descent: Descent, box: Box, rng: Rng) -> LocalSearch:
        if not (descent.is_done or self._is_decided(descent)):
            return replace(self, descent=descent)
        search = replace(self, descent=None, drift=self._drift_to(descent.at, box))
        if self.reach and descent.at.standing() >= self.centre.standing():
            return search._next(box, rng)
        return replace(
            search,
            inverse_hessian=descent.inverse_hessian,
            multipliers=self.multipliers if descent.multipliers is None else descent.multipliers,
            is_rough=not descent.is_done,
        )._moved(descent.at, box)

    def _is_decided(self, descent: Descent) -> bool:
        """Whether a neighbour gains too slowly to reach the centre, or to widen its lead."""
        if not self.reach or descent.at.penalties[0] or self.centre.penalties[0]:
            return False
        lag = descent.at.values.item() - self.centre.values.item()
        if lag < 0:
            return descent.gain < 1e-3 * -lag
        return descent.is_central or 3 * descent.gain < lag

    def _drift_to(self, refitted: Scored, box: Box) -> Floats:
        """Broyden's update, with which the next neighbours start near their own best reals."""
        move = (_integers(refitted.genes, box) - _integers(self.centre.genes, box))[0]
        if not move.any() or refitted.penalties[0]:
            return self.drift
        miss = (refitted.genes - self.centre.genes)[0, box.continuous] - move @ self.drift
        drift: Floats = self.drift + np.outer(move, miss) / (move @ move)
        return drift

    def _refitting(self, start: Scored, box: Box) -> LocalSearch:
        refitted = np.vstack([self.refitted, _integers(start.genes, box)])
        descent = Descent(start, box.continuous, self.inverse_hessian)
        return replace(self, descent=descent, refitted=refitted)

    def _moved(self, centre: Scored, box: Box) -> LocalSearch:
        """Goes on from a new centre, where it also tries the same move again, and twice as far."""
        move = _integers(centre.genes, box) - _integers(self.centre.genes, box)
        moves = np.vstack([move, 2 * move, _single_moves(len(box.coarse))])
        moves = moves[moves.any(axis=1)]
        return replace(self, centre=centre, queue=None, reach=1)._trying(moves, box)

    def _next(self, box: Box, rng: Rng) -> LocalSearch:
        if self.queue:
            first, rest = np.split(np.arange(len(self.queue)), [1])
            search = replace(self, queue=self.queue.take(rest))
            return search._refitting(self.queue.take(first), box)
        if self.is_rough:
            return replace(self, reach=0)._refitting(self.centre, box)
        count, search = len(box.coarse), replace(self, reach=self.reach + 1)
        if search.reach > min(count, 2):
            return replace(self, is_done=True)
        return search._trying(
            _double_moves(count, rng) if self.reach else _single_moves(count), box
        )

    def _trying(self, moves: Floats, box: Box) -> LocalSearch:
        columns, genes = box.coarse, self.centre.genes.repeat(len(moves), 0)
        integers = _integers(self.centre.genes, box) + moves
        is_inside = ((integers >= box.low[columns]) & (integers <= box.high[columns])).all(axis=1)
        old = set(map(tuple, self.refitted.tolist()))
        is_new = np.array([tuple(row) not in old for row in integers.tolist()], bool)
        low = box.low[columns]
        genes[:, columns] = (integers - low + 0.5) / (box.high[columns] - low + 1.0)
        genes[:, box.continuous] += moves @ self.drift
        return replace(self, neighbours=genes[is_inside & is_new].clip(0.0, 1.0))
