"""Chooses the genes of one study's trials: as published, or by the tuning preset."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from optuna_de.samplers.breeder import Breeder, Choice
from optuna_de.samplers.evolution import Stage
from optuna_de.samplers.guide import Guide
from optuna_de.samplers.history import History
from optuna_de.samplers.knowledge import Knowledge
from optuna_de.samplers.metadata import TrialMetadata, read_metadata
from optuna_de.samplers.optuna_private import fixed_params
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.space import Space
from optuna_de.samplers.tuning_preset import PresetParts, TuningPreset


class Proposer:
    """Turns the preset's choice of genes into a trial's metadata."""

    def __init__(
        self, study: Study, plan: Plan, entropy: int, knowledge: Knowledge, parts: PresetParts
    ) -> None:
        self.history = History(study, plan.is_tuning)
        self.guide = Guide(knowledge, self.history)
        self.breeder = (
            TuningPreset(self.history, plan, entropy, self.guide, parts)
            if plan.is_tuning
            else Breeder(self.history, plan, entropy)
        )
        self._read_for = -1  # the trial for which the study was last read

    @property
    def space(self) -> Space:
        return self.breeder.space

    def update(self, study: Study, number: int) -> None:
        self.breeder.update(study)
        self._read_for = number

    def propose(self, study: Study, trial: FrozenTrial, offered: Collection[str]) -> TrialMetadata:
        """The metadata for a `trial`, of whose parameters those `offered` are ours to choose."""
        number, breeder, held = trial.number, self.breeder, []
        if self._read_for != number:
            self.update(study, number)
        elif self.history.finished:
            # What a wrapper such as PartialFixedSampler keeps from us, it holds constant.
            held = [name for name in self.space.names if name not in offered]
        start = self.guide.start_for(trial)
        fixed = self.guide.start(start, self.space.distributions) | self.history.last_values(held)
        fixed |= fixed_params(trial) | trial.params
        pinned = self.space.pinned(fixed)
        # A population that has converged would never see what a new range has added.
        for name in self.history.ranges.just_replaced(self.space.names, breeder.evolution.size):
            if name not in fixed:
                pinned[self.space.names.index(name)] = breeder.drawn_gene(name, number, False)
        stage = breeder.evolution.stage_of(number)
        choice = breeder.choose(stage, pinned, number, breeder.rng(number))
        return self._metadata(number, stage, choice)._replace(start=start, held=held or None)

    def params(self, metadata: TrialMetadata) -> dict[str, Any]:
        """The values that were proposed."""
        params = self.space.params(np.array(list(metadata.genes.values())))
        # A guess is left to `independent`, which sees the trial's own ranges.
        for name in self.guide.start(metadata.start, self.space.distributions):
            del params[name]
        if metadata.repeats is not None:  # to the last digit, which genes can lose
            params |= self.history.table.trials[metadata.repeats].params
        return params

    def _metadata(self, number: int, stage: Stage | None, choice: Choice) -> TrialMetadata:
        child, plan = choice.child, self.breeder.plan.to_json()
        is_bred = not np.isnan(child.f[0])
        return TrialMetadata(
            trial=number,
            generation=stage.generation if stage and is_bred else 0,
            slot=number - stage.first if stage and is_bred else number,
            genes=dict(zip(self.space.names, child.genes[0].tolist(), strict=True)),
            f=float(child.f[0]) if is_bred else None,
            cr=float(child.cr[0]) if is_bred else None,
            group=int(child.groups[0]) if is_bred and child.groups is not None else 0,
            plan=None if plan == self.history.plan[1] else plan,
            warps=choice.warps,
            weights=choice.weights,
            repeats=choice.repeats,
        ).with_fits(choice.fits)

    def independent(self, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        """A value for a new parameter, or for one whose range here excludes the bred value."""
        alone, metadata = Space({name: distribution}), read_metadata(trial)
        is_new = name not in self.space.distributions
        if believed := self.guide.start(metadata.start if metadata else None, {name: distribution}):
            return believed[name]
        # Trials that begin the study together must part ways.
        may_believe = is_new and (self.history.finished or trial.number == 0)
        if may_believe and (believed := self.guide.first_value(name, distribution)):
            return believed[name]
        is_choice, metadata = alone.categorical[0], None if is_new else metadata
        options = [self.breeder.drawn_gene(name, trial.number, is_choice)]
        if metadata and metadata.f is not None and name in metadata.genes and not is_choice:
            meant = self.space.decode(self.space.read_genes([metadata.genes]))
            options.insert(0, float(alone.encode(meant[:, [self.space.names.index(name)]])[0, 0]))
        gene = self.breeder.independent_gene(trial, metadata, alone, options)
        return alone.params(np.array([gene]))[name]
