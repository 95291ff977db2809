"""The paper preset: the published algorithm and nothing else."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Offspring
from optuna_de.samplers.breeder import Breeder, Choice
from optuna_de.samplers.evolution import Stage
from optuna_de.samplers.metadata import TrialMetadata
from optuna_de.samplers.space import Space


class PaperPreset:
    """Takes the first genes that come. `TuningPreset` describes the methods."""

    def __init__(self, breeder: Breeder) -> None:
        self._breeder = breeder

    def observe(self, fresh: Indices) -> None:
        pass

    def forget(self, number: int) -> None:
        pass

    def choose(self, stage: Stage | None, pinned: Floats, number: int, rng: Rng) -> Choice:
        breeder = self._breeder
        if stage is None:
            child = Offspring.unbred(breeder.drawn_genes(number)[None])
        else:
            state = replace(stage.state, population=breeder.evolution.parents(stage, eager=False))
            slots, progress = np.array([number - stage.first]), stage.progress(number)
            child = breeder.breed(state, slots, progress, breeder.space.categorical, rng)
        return Choice(replace(child, genes=np.where(np.isnan(pinned), child.genes, pinned)))

    def lone_gene(
        self, trial: FrozenTrial, metadata: TrialMetadata | None, alone: Space, options: list[float]
    ) -> float:
        return options[0]
