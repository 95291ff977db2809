"""The paper preset: each trial is the variant's one child, as published."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import fill_nan
from optuna_de.core.population import Offspring
from optuna_de.samplers.design import Design
from optuna_de.samplers.evolution import Evolution
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.proposal import Proposal, lone_genes, pinned_genes, proposal_of
from optuna_de.study.history import StudyHistory
from optuna_de.study.space import Space


class PaperPreset:
    """A uniform first population, and then generations of children."""

    def __init__(self, study: Study, plan: Plan, entropy: int) -> None:
        self.history = StudyHistory(study)
        self.evolution, self._design = Evolution(plan, self.history), Design(entropy)

    def propose(self, trial: FrozenTrial, fixed: Mapping[str, Any]) -> Proposal:
        """The parameters of a `trial`, some of which are `fixed`."""
        number, space, evolution = trial.number, self.history.space, self.evolution
        if (stage := evolution.stage_of(number)) is None:
            child = Offspring.unbred(self._design.genes(space, number)[None])
        else:
            state = replace(stage.state, population=evolution.parents(stage, eager=False))
            slot, rng = np.array([number - stage.first]), self._design.rng(number)
            child = evolution.breed(state, slot, stage.progress(number), space.categorical, rng)
        pinned = pinned_genes(self.history, fixed, self._design, number, evolution.size)
        child = replace(child, genes=fill_nan(pinned, child.genes))
        return proposal_of(space, number, stage, child)

    def draw(self, study: Study, trial: FrozenTrial, name: str, kind: BaseDistribution) -> Any:
        """A value for a new parameter, or for one whose range here excludes the bred value."""
        alone = Space({name: kind})
        genes = lone_genes(self.history.space, alone, trial, self._design, trial.number)
        return alone.params(np.array(genes[:1]))[name]
