"""The test behind `tol`."""

from __future__ import annotations

from typing import Any

import numpy as np

from optuna_de.algorithms.auto import Auto, AutoState
from optuna_de.algorithms.base import Algorithm, State
from optuna_de.algorithms.imde import IMDEState
from optuna_de.algorithms.mixed_auto import MixedAuto
from optuna_de.core.population import Population
from optuna_de.optimize.box import Box

_ONE_POINT = 1e-8  # of each variable's range
_LOOSEST_SAMPLE = 1e-5  # a sample of CMA-ES agrees within 1% while it still follows a valley


def hastened(algorithm: Algorithm[Any], state: Any, tol: float | None) -> Any:
    """The state to go on from. "auto" leaves a stage that has converged for the next."""
    if isinstance(algorithm, Auto) and tol is not None and _agree(state.population, tol):
        return algorithm.hastened(state)
    return state


def has_converged(algorithm: Algorithm[Any], state: State, tol: float, box: Box) -> bool:
    """Whether the members agree. IMDE's settlements never mix, so each need only agree within."""
    if isinstance(algorithm, Auto) and isinstance(state, AutoState):
        if isinstance(algorithm, MixedAuto) and not len(box.continuous) and state.restarts:
            # Points that all differ never agree, but CMA-ES has run out of untried ones.
            return bool(state.best.penalties[0] == 0)
        # At the edge of an inequality CMA-ES keeps drawing points on both sides.
        feasible = state.population.take((state.population.penalties == 0).nonzero()[0])
        is_judged = algorithm.has_settled(state) and 2 * len(feasible) >= len(state.population)
        if isinstance(algorithm, MixedAuto):
            # The margin keeps an integer's genes apart, even where they all stand for one value.
            centred = box.encode(box.decode(feasible.genes))
            feasible.genes[:, box.discrete] = centred[:, box.discrete]
        return is_judged and _agree(feasible, min(tol, _LOOSEST_SAMPLE))
    if isinstance(state, IMDEState):
        return all(_agree(state.population.take(rows), tol) for rows in state.settlements.split())
    return _agree(state.population, tol)


def _agree(members: Population, tol: float) -> bool:
    if not members.is_plain():
        return False
    with np.errstate(over="ignore"):
        if members.values.std() <= tol * abs(members.values.mean()):  # SciPy's rule
            return True
    # Around a minimum of 0 the values never agree in their leading digits, but the points do.
    return bool(np.ptp(members.genes, axis=0).max() <= min(tol, _ONE_POINT))
