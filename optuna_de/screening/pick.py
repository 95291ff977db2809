"""Picks a child for one objective: choose a region, fit its surrogate, and rank children by it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optuna_de.core.arrays import Floats, fill_nan
from optuna_de.core.population import Offspring, Population
from optuna_de.screening.acquisition import log_constrained_ei
from optuna_de.screening.belief import WeightedBelief
from optuna_de.screening.children import ROUNDS, Picked, Screening
from optuna_de.screening.expectations import Expectations
from optuna_de.screening.niches import Distances, Niche, Niching, WholeSpace
from optuna_de.screening.surrogate import LONG_SEARCH, WIDE, Surrogate

_WIDE_DEVIATION = 2.3  # times that predicted, since the wide model is to explore
# Sources, edges and main effects are all too coarse for the scale of a niche.
_LOCAL_PRIOR = Expectations(has_main_effects=False)
_DISTANCE_PENALTY = 100.0  # what a child's score loses for being a whole distance off its limit
_ROUGH_ROUNDS = 3  # of breeding, for a step that explores and need not be precise
_LOCAL_ROWS, _LOCAL_ROWS_PER_PARAMETER = 15, 3
_FEWEST_LOCAL_VALUES = 4
_LOCAL_REDRAWS = 0.15  # the share of a niche's children in which some genes are drawn afresh
_NEW_ENOUGH = 0.2  # of the cube's diagonal; seeking more would lead only to its corners
_PRIOR_STEPS = 3  # in which a space-filling step always follows the sources
_PRIOR_WEIGHT = 4.0  # of their score, against twice the log of the distance to the nearest point


def pick(screening: Screening, niching: Niching, step: int, has_converged: bool = False) -> Picked:
    """The children for the search's `step`, which counts the evaluations that it chose before."""
    past, domain = screening.past, screening.domain
    distances = Distances(past.points, domain.categorical, screening.modeller.fits.get(WIDE))
    region = niching.region(past, distances, step, has_converged)
    if isinstance(region, WholeSpace):
        return _in_whole_space(screening, region, distances, step)
    picked = _in_niche(screening, region, distances, step)
    return picked or _in_whole_space(screening, WholeSpace(), distances, step)


def _in_whole_space(
    screening: Screening, region: WholeSpace, distances: Distances, step: int
) -> Picked:
    model, fits = screening.modeller.surrogate(WIDE, screening.past, not region.ignores_values)
    if model.incumbent is None:
        return Picked(_space_filling(screening, model, region, step), fits)
    edges = screening.modeller.expected.edges

    def acquisition(points: Floats) -> Floats:
        discounts = edges.discounts(points) if edges else 1.0
        scores = log_constrained_ei(model, points, _WIDE_DEVIATION * discounts)
        if region.min_distance:
            shortfall = 1 - distances.nearest(points) / region.min_distance
            scores -= _DISTANCE_PENALTY * np.maximum(shortfall, 0)
        return scores

    rounds = _ROUGH_ROUNDS if region.min_distance else ROUNDS
    return Picked(screening.ranked(acquisition, rounds), fits)


def _in_niche(screening: Screening, niche: Niche, distances: Distances, step: int) -> Picked | None:
    """`None` if a pinned gene lies outside the niche, or no model has a value to improve on."""
    past, domain, modeller = screening.past, screening.domain, screening.modeller
    leader, centre = past.points[niche.leader], np.array([niche.leader])
    if (np.abs(domain.pinned - leader) > 1e-9).any():
        return None
    apart = distances.between(centre)[0]
    in_branch = int(np.count_nonzero(np.isfinite(apart)))
    count = _LOCAL_ROWS + _LOCAL_ROWS_PER_PARAMETER * int(np.count_nonzero(~np.isnan(leader)))
    rows = np.sort(apart.argsort(kind="stable")[: min(count, in_branch)])
    radius = niche.radius or (apart[rows].max() + 1e-12 if in_branch > count else 1.0)

    model, fits = replace(modeller, expected=_LOCAL_PRIOR).surrogate(niche.scope, past.take(rows))
    is_young = model.incumbent is None or past.has_value[rows].sum() < _FEWEST_LOCAL_VALUES
    if is_young:
        model, fits = modeller.surrogate(WIDE, past)
    if model.incumbent is None:
        return None

    def acquisition(points: Floats) -> Floats:
        away = np.minimum(distances.between(centre, points)[0], 1.0)
        excess: Floats = np.maximum(away / radius - 1, 0)
        return log_constrained_ei(model, points) - _DISTANCE_PENALTY * excess

    # The niche's best members breed, topped up from nearby, and keep the leader's branch.
    size, switches = len(screening.parents), domain.conditions.switches
    members = np.resize(np.lexsort((past.values, past.penalties, np.maximum(apart, radius))), size)
    pinned = domain.pinned.copy()
    pinned[switches] = fill_nan(pinned[switches], past.genes[niche.leader, switches])
    local = replace(
        screening,
        domain=replace(domain, pinned=pinned, branch=None if is_young else leader),
        parents=Population(past.genes[members], np.arange(float(size)), np.zeros(size)),
    )
    rounds = _ROUGH_ROUNDS if niche.radius and step >= LONG_SEARCH else ROUNDS
    return Picked(local.ranked(acquisition, rounds, redrawn=_LOCAL_REDRAWS), fits)


def _space_filling(
    screening: Screening, model: Surrogate, region: WholeSpace, step: int
) -> Offspring:
    """Without a value to improve on, the best child is a new one that is likely to give one."""
    past, modeller, belief = screening.past, screening.modeller, None
    distances = Distances(np.vstack([past.points, modeller.pending]), modeller.categorical, None)
    # After the first few only every other step follows a belief, which may lead onto a plateau.
    follows = (step < _PRIOR_STEPS or step % 2 == 0) and not region.ignores_values
    if follows and modeller.expected.belief:
        belief = WeightedBelief(modeller.expected.belief, past.points, past.values)

    def acquisition(points: Floats) -> Floats:
        nearest = distances.nearest(points).clip(1e-9, _NEW_ENOUGH)
        scores: Floats = 2 * np.log(nearest) + model.log_weight(points)
        return scores - _PRIOR_WEIGHT * belief(points).mean if belief else scores

    return screening.ranked(acquisition, 1 if region.ignores_values else ROUNDS, is_scattered=True)
