"""Chooses the genes of one study's trials: as published, or by the tuning preset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Brood, Population
from optuna_de.samplers.evolution import Evolution, Stage
from optuna_de.samplers.history import History
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.space import Space, stable_hash
from optuna_de.samplers.stamp import Stamp, read_stamp
from optuna_de.screening.hyperparameters import Fit


class Proposer:
    """The published algorithm and nothing else. All its randomness comes from trial numbers."""

    def __init__(self, study: Study, plan: Plan, entropy: int) -> None:
        self.plan, self.history = plan, History(study)
        self.evolution = Evolution(plan, self.history)
        self.read_for = -1  # the trial for which the study was last read
        self._entropy = entropy
        self._strata = 1

    @property
    def space(self) -> Space:
        return self.history.table.space

    def update(self, study: Study, number: int) -> Indices:
        fresh = self.history.update(study)
        if self.history.table is not self.evolution.table:
            self.evolution = Evolution(self.plan, self.history)
        self.evolution.rewind(fresh)
        self.read_for = number
        return fresh

    def propose(self, number: int, fixed: Mapping[str, Any]) -> Stamp:
        """The stamp for trial `number`, in which the parameters `fixed` are already settled."""
        rng = np.random.default_rng([self._entropy, number])
        pinned = (
            self.space.encode(self.space.read([fixed]))[0]
            if fixed
            else np.full(len(self.space), np.nan)
        )
        # A population that has converged would never see what a new range has added.
        for name in self.history.ranges.just_replaced(self.evolution.size):
            if name in self.space.distributions and name not in fixed:
                pinned[self.space.names.index(name)] = self._drawn_gene(name, number)
        stage = self.evolution.stage_of(number)
        if stage is None:
            drawn = np.array([self._drawn_gene(name, number) for name in self.space.names])
            genes = self._first_genes(
                np.where(np.isnan(pinned), drawn, pinned), pinned, number, rng
            )
            stamp = Stamp(number, 0, number, self._named(genes))
        else:
            child, fit = self._child(stage, pinned, number, rng)
            stamp = Stamp(
                number,
                stage.generation,
                number - stage.first,
                self._named(child.genes[0]),
                f=float(child.f[0]),
                cr=float(child.cr[0]),
                group=0 if child.groups is None else int(child.groups[0]),
                scales=fit.scales.tolist() if fit else None,
                rotated=fit.rotated if fit else None,
            )
        plan = self.plan.to_json()
        return stamp if plan == self.history.plan[1] else stamp._replace(plan=plan)

    def independent(self, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        """A value for a new parameter, or for one whose range here excludes the bred value."""
        alone = Space({name: distribution})
        options = [self._drawn_gene(name, trial.number)]
        stamp = read_stamp(trial) if name in self.space.distributions else None
        if stamp and stamp.generation and name in stamp.genes and not alone.categorical[0]:
            meant = self.space.decode(self.space.read_genes([stamp.genes]))
            options.insert(0, float(alone.encode(meant[:, [self.space.names.index(name)]])[0, 0]))
        return alone.params(np.array([self._choose(trial, stamp, alone, options)]))[name]

    def forget(self, number: int) -> None:
        """Trial `number` has ended."""

    def _choose(
        self, trial: FrozenTrial, stamp: Stamp | None, alone: Space, options: list[float]
    ) -> float:
        return options[0]

    def _first_genes(self, drawn: Floats, pinned: Floats, number: int, rng: Rng) -> Floats:
        return drawn

    def _child(
        self, stage: Stage, pinned: Floats, number: int, rng: Rng
    ) -> tuple[Brood, Fit | None]:
        """A brood of one, and the screening model's fit if one was made for it."""
        parents = self.evolution.parents(stage, eager=False)
        child = self._breed(stage, parents, np.array([number - stage.first]), number, rng)
        return replace(child, genes=np.where(np.isnan(pinned), child.genes, pinned)), None

    def _breed(
        self, stage: Stage, parents: Population, slots: Indices, number: int, rng: Rng
    ) -> Brood:
        state = replace(stage.state, population=parents)
        brood = self.evolution.algorithm.propose(state, slots, stage.progress(number), rng)
        columns = np.flatnonzero(self.space.categorical)
        if len(columns):
            brood.genes[:, columns] = _as_choices(
                brood.genes[:, columns], parents.genes[:, columns], rng
            )
        return brood

    def _drawn_gene(self, name: str, number: int) -> float:
        """Each run of `_strata` trials is a Latin hypercube, without knowing the space ahead."""
        block, place = divmod(number, self._strata)
        rng = np.random.default_rng([self._entropy, block, stable_hash(name), 1])
        return float(
            (rng.permutation(self._strata) + rng.random(self._strata))[place] / self._strata
        )

    def _named(self, genes: Floats) -> dict[str, float]:
        return dict(zip(self.space.names, genes.tolist(), strict=True))


def _as_choices(bred: Floats, members: Floats, rng: Rng) -> Floats:
    """Arithmetic on choices means nothing, so a gene that is no member's own is drawn afresh.

    Half the time it is a random member's choice, and otherwise any choice.
    """
    is_inherited = (np.abs(bred[:, None, :] - members) < 1e-12).any(axis=1)
    borrowed = np.take_along_axis(members, (rng.random(bred.shape) * len(members)).astype(int), 0)
    drawn = np.where(rng.random(bred.shape) < 0.5, borrowed, rng.random(bred.shape))
    return np.where(is_inherited, bred, drawn)
