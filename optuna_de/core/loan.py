"""Lending the best member to every group of a population, for one generation."""

from __future__ import annotations

from typing import Literal

import numpy as np

from optuna_de.core.arrays import Indices
from optuna_de.core.population import Population


def lend_best(
    population: Population, groups: Indices, in_place_of: Literal["best", "worst"]
) -> Population:
    """The population with its best member standing in for each group's best or worst.

    `groups` has each slot's group, numbered from 0 with none empty. Children are bred from this
    population and judged against it, but a slot whose child loses keeps its own member.
    """
    order = population.order()
    ranked = order if in_place_of == "best" else order[::-1]
    is_member = groups[ranked] == np.arange(groups.max() + 1)[:, None]
    return population.replaced(ranked[is_member.argmax(axis=1)], population.take(order[:1]))
