"""The genes that are drawn and not bred. All randomness of a study comes from trial numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optuna_de.core.arrays import Floats, Rng
from optuna_de.study.space import Space, stable_hash

_OPENING_WIDTH = 0.7  # the middle share of each range, beyond which trainings diverge or crawl


@dataclass(frozen=True)
class Design:
    """A Latin hypercube in each run of `strata` trials, without knowing the space ahead.

    Before them come `opening` trials: the centre, and then a Latin hypercube that keeps clear of
    the ranges' ends. With the defaults every gene is uniform.
    """

    entropy: int
    strata: int = 1
    opening: int = 0

    def rng(self, *key: int) -> Rng:
        return np.random.default_rng([self.entropy, *key])

    def genes(self, space: Space, number: int) -> Floats:
        kinds = zip(space.names, space.categorical, strict=True)
        return np.array([self.gene(name, number, is_choice) for name, is_choice in kinds])

    def gene(self, name: str, number: int, is_choice: bool = False) -> float:
        if number >= self.opening:
            block, place = divmod(number - self.opening, self.strata)
            return self._stratified(name, block + bool(self.opening), place, self.strata)
        if is_choice:
            return self._stratified(name, 0, number, self.opening)
        if number == 0:
            return 0.5
        offset = self._stratified(name, 0, number - 1, self.opening - 1) - 0.5
        return 0.5 + _OPENING_WIDTH * offset

    def _stratified(self, name: str, block: int, place: int, strata: int) -> float:
        rng = self.rng(block, stable_hash(name), 1)
        return float((rng.permutation(strata) + rng.random(strata))[place] / strata)
