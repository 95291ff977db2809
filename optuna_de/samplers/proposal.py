"""Between a trial's parameters and a child's genes, for both presets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats
from optuna_de.core.population import Offspring
from optuna_de.samplers.design import Design
from optuna_de.samplers.evolution import Stage
from optuna_de.study.history import StudyHistory
from optuna_de.study.metadata import TrialMetadata, read_metadata
from optuna_de.study.space import Space


class Proposal(NamedTuple):
    """A trial's parameters, and what is stored with it so that a resumed study knows the same."""

    params: dict[str, Any]
    metadata: TrialMetadata


def proposal_of(space: Space, number: int, stage: Stage | None, child: Offspring) -> Proposal:
    """For trial `number`, which has no `stage` until the first population is full."""
    is_bred = not np.isnan(child.f[0])
    metadata = TrialMetadata(
        trial=number,
        generation=stage.generation if stage and is_bred else 0,
        slot=number - stage.first if stage and is_bred else number,
        genes=dict(zip(space.names, child.genes[0].tolist(), strict=True)),
        f=float(child.f[0]) if is_bred else None,
        cr=float(child.cr[0]) if is_bred else None,
        group=int(child.groups[0]) if is_bred and child.groups is not None else 0,
    )
    return Proposal(space.params(child.genes[0]), metadata)


def pinned_genes(
    history: StudyHistory, fixed: Mapping[str, Any], design: Design, number: int, size: int
) -> Floats:
    """The genes that are settled before breeding, and NaN for the others.

    A population of this `size` that has converged would never see what a new range has added, so
    that range is drawn from for one generation.
    """
    pinned = history.space.pinned(fixed)
    for column, name in enumerate(history.space.names):
        if name not in fixed and history.ranges.is_just_replaced(name, size):
            pinned[column] = design.gene(name, number)
    return pinned


def lone_genes(
    space: Space, alone: Space, trial: FrozenTrial, design: Design, place: int
) -> list[float]:
    """For a parameter that is sampled `alone`: the nearest to its bred value, then a drawn one.

    That is the gene at this `place` of the `design`.
    """
    (name,), is_choice, metadata = alone.names, alone.categorical[0], read_metadata(trial)
    drawn = design.gene(name, place, is_choice)
    is_bred = metadata and metadata.f is not None and name in metadata.genes
    if not (metadata and is_bred) or is_choice or name not in space.distributions:
        return [drawn]
    bred = space.decode(space.read_genes([metadata.genes]))[:, [space.names.index(name)]]
    return [float(alone.encode(bred)[0, 0]), drawn]
