"""The paper preset: the published algorithm and nothing else."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Brood
from optuna_de.samplers.breeder import Breeder
from optuna_de.samplers.evolution import Stage
from optuna_de.samplers.space import Space
from optuna_de.samplers.stamp import Stamp
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.settlements import Scope


class PaperPreset:
    """Takes the first genes that come. `TuningPreset` describes the methods."""

    def __init__(self, breeder: Breeder) -> None:
        self._breeder = breeder

    def observe(self, fresh: Indices) -> None:
        pass

    def forget(self, number: int) -> None:
        pass

    def first_genes(self, drawn: Floats, pinned: Floats, number: int, rng: Rng) -> Floats:
        return drawn

    def child(
        self, stage: Stage, pinned: Floats, number: int, rng: Rng
    ) -> tuple[Brood, Mapping[Scope, Fit]]:
        parents = self._breeder.evolution.parents(stage, eager=False)
        child = self._breeder.breed(stage, parents, np.array([number - stage.first]), number, rng)
        return replace(child, genes=np.where(np.isnan(pinned), child.genes, pinned)), {}

    def lone_gene(
        self, trial: FrozenTrial, stamp: Stamp | None, alone: Space, options: list[float]
    ) -> float:
        return options[0]
