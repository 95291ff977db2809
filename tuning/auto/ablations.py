"""`Auto` with a mechanism of our papers that it does not have, to measure what that would earn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optuna_de import LSRTDE, Auto
from optuna_de.algorithms.lsrtde import LSRTDEState
from optuna_de.core.arrays import Rng
from optuna_de.core.operators import spread_survivors
from optuna_de.core.population import EvaluatedOffspring


@dataclass(frozen=True, kw_only=True)
class _SpreadEngine(LSRTDE):
    d_i: float

    def select(
        self, state: LSRTDEState, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> LSRTDEState:
        after = super().select(state, children, progress, rng)
        if (radius := self.d_i * (1 - 2 * progress)) <= 0:
            return after
        pool = state.population.joined(
            children.take(children.beat(state.recent, ties=True).nonzero()[0])
        )
        ranked = pool.take(pool.order())
        survivors = spread_survivors(ranked.genes, len(after.population), radius)
        return replace(after, population=ranked.take(np.sort(survivors)))


@dataclass(frozen=True, kw_only=True)
class SpreadAuto(Auto):
    """The engine's best points keep DE-EDM's least distance, falling from `d_i` to 0 halfway."""

    d_i: float = 0.0

    @cached_property
    def engine(self) -> LSRTDE:
        return _SpreadEngine(**super().engine.settings(), d_i=self.d_i)
