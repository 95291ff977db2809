"""A study's population, and the two sources of genes: the first design and the variant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from optuna import Study

from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Brood, Population
from optuna_de.samplers.evolution import Evolution, Stage
from optuna_de.samplers.history import History
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.space import Space, stable_hash


class Breeder:
    """What both presets draw on. All its randomness comes from trial numbers."""

    def __init__(self, study: Study, plan: Plan, entropy: int) -> None:
        self.plan, self.history = plan, History(study)
        self.evolution = Evolution(plan, self.history)
        self._entropy = entropy
        self._strata = plan.algorithm.size(1) if plan.is_tuning else 1

    @property
    def space(self) -> Space:
        return self.history.table.space

    def update(self, study: Study) -> Indices:
        """Catches up with the study, and returns the rows that are new to its table."""
        fresh = self.history.update(study)
        if self.history.table is not self.evolution.table:
            self.evolution = Evolution(self.plan, self.history)
        self.evolution.rewind(fresh)
        return fresh

    def rng(self, *key: int) -> Rng:
        return np.random.default_rng([self._entropy, *key])

    def drawn_gene(self, name: str, number: int) -> float:
        """Each run of `_strata` trials is a Latin hypercube, without knowing the space ahead."""
        block, place = divmod(number, self._strata)
        rng = self.rng(block, stable_hash(name), 1)
        return float(
            (rng.permutation(self._strata) + rng.random(self._strata))[place] / self._strata
        )

    def breed(
        self, stage: Stage, parents: Population, slots: Indices, number: int, rng: Rng
    ) -> Brood:
        """The variant's children of the `parents` in `slots`, for trial `number`."""
        state = replace(stage.state, population=parents)
        brood = self.evolution.algorithm.propose(state, slots, stage.progress(number), rng)
        columns = np.flatnonzero(self.space.categorical)
        if len(columns):
            brood.genes[:, columns] = _as_choices(
                brood.genes[:, columns], parents.genes[:, columns], rng
            )
        return brood


def _as_choices(bred: Floats, members: Floats, rng: Rng) -> Floats:
    """Arithmetic on choices means nothing, so a gene that is no member's own is drawn afresh.

    Half the time it is a random member's choice, and otherwise any choice.
    """
    is_inherited = (np.abs(bred[:, None, :] - members) < 1e-12).any(axis=1)
    borrowed = np.take_along_axis(members, (rng.random(bred.shape) * len(members)).astype(int), 0)
    drawn = np.where(rng.random(bred.shape) < 0.5, borrowed, rng.random(bred.shape))
    return np.where(is_inherited, bred, drawn)
