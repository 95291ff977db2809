"""A study's population, and the genes that the initial design and the variant give a trial."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.algorithms import contract
from optuna_de.algorithms.base import State
from optuna_de.core.arrays import Floats, Indices, Mask, Rng, fill_nan
from optuna_de.core.population import Offspring
from optuna_de.samplers.evolution import Evolution, Stage
from optuna_de.samplers.history import History
from optuna_de.samplers.metadata import TrialMetadata
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.space import Space, stable_hash
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.settlements import Scope

OPENING_TRIALS = 4
_OUTWARDS = 8.0  # puts half of the opening trials' genes within 0.02 of a bound


@dataclass(frozen=True)
class Choice:
    """A preset's one child, and what was learnt for it.

    That is stored with the trial, so a resumed study has the same models.
    """

    child: Offspring
    fits: Mapping[Scope, Fit] = field(default_factory=dict)
    warps: dict[str, str] | None = None
    weights: list[float] | None = None
    repeats: int | None = None


class Breeder:
    """The paper preset, which takes the first genes that come. `TuningPreset` builds on it.

    All its randomness comes from trial numbers.
    """

    def __init__(self, history: History, plan: Plan, entropy: int) -> None:
        self.plan, self.history = plan, history
        self.evolution = Evolution(plan, self.history)
        self._entropy = entropy
        self._strata = plan.algorithm.size(1) if plan.is_tuning else 1
        self._opening = OPENING_TRIALS if plan.is_tuning else 0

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

    def choose(self, stage: Stage | None, pinned: Floats, number: int, rng: Rng) -> Choice:
        """The child for trial `number`, which has no `stage` until the first population is full."""
        if stage is None:
            child = Offspring.unbred(self.drawn_genes(number)[None])
        else:
            state = replace(stage.state, population=self.evolution.parents(stage, eager=False))
            slots, progress = np.array([number - stage.first]), stage.progress(number)
            child = self.breed(state, slots, progress, self.space.categorical, rng)
        return Choice(replace(child, genes=fill_nan(pinned, child.genes)))

    def independent_gene(
        self, trial: FrozenTrial, metadata: TrialMetadata | None, alone: Space, options: list[float]
    ) -> float:
        """The gene of a parameter that is sampled `alone`, given the `options` for it."""
        return options[0]

    def forget(self, number: int) -> None:
        """Trial `number` has ended."""

    def rng(self, *key: int) -> Rng:
        return np.random.default_rng([self._entropy, *key])

    def drawn_gene(self, name: str, number: int, is_choice: bool) -> float:
        """Each run of `_strata` trials is a Latin hypercube, without knowing the space ahead.

        The tuning preset opens with the centre and three points far from it, since slopes show
        most clearly over long distances.
        """
        if number >= self._opening:
            block, place = divmod(number - self._opening, self._strata)
            return self._stratified(name, block + bool(self._opening), place, self._strata)
        if is_choice:
            return self._stratified(name, 0, number, self._opening)
        if number == 0:
            return 0.5
        offset = self._stratified(name, 0, number - 1, self._opening - 1) - 0.5
        return 0.5 + math.tanh(_OUTWARDS * offset) / math.tanh(_OUTWARDS / 2) / 2

    def _stratified(self, name: str, block: int, place: int, strata: int) -> float:
        rng = self.rng(block, stable_hash(name), 1)
        return float((rng.permutation(strata) + rng.random(strata))[place] / strata)

    def drawn_genes(self, number: int) -> Floats:
        return np.array(
            [
                self.drawn_gene(name, number, is_choice)
                for name, is_choice in zip(self.space.names, self.space.categorical, strict=True)
            ]
        )

    def breed(
        self, state: State, slots: Indices, progress: float, categorical: Mask, rng: Rng
    ) -> Offspring:
        """The variant's children of the members in `slots`."""
        offspring = contract.propose(self.evolution.algorithm, state, slots, progress, rng)
        columns = np.flatnonzero(categorical)
        if len(columns):
            offspring.genes[:, columns] = _as_choices(
                offspring.genes[:, columns], state.population.genes[:, columns], rng
            )
        return offspring


def _as_choices(bred: Floats, members: Floats, rng: Rng) -> Floats:
    """Arithmetic on choices means nothing, so a gene that is no member's own is drawn afresh.

    Half the time it is a random member's choice, and otherwise any choice.
    """
    is_inherited = (np.abs(bred[:, None, :] - members) < 1e-12).any(axis=1)
    borrowed = np.take_along_axis(members, (rng.random(bred.shape) * len(members)).astype(int), 0)
    drawn = np.where(rng.random(bred.shape) < 0.5, borrowed, rng.random(bred.shape))
    return np.where(is_inherited, bred, drawn)
