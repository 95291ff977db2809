"""The front of a study with several objectives, and its hypervolume."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats
from optuna_de.core.fronts import hypervolume, joined_front
from optuna_de.study.outcomes import outcome, signs_of
from optuna_de.tracking.content.run import Front, Row, metric_rows
from optuna_de.tracking.content.text import digest

HYPERVOLUME = "hypervolume"
_FIRST_RESULTS = 10  # whose common parameters name the problem
_MOST_OBJECTIVES = 31  # of which moocore can measure a volume


def problem_of(study: Study, trials: Sequence[FrozenTrial]) -> str:
    """A digest of its directions, its metric names and the names of its parameters."""
    results = [trial for trial in trials if outcome(trial).is_feasible]
    names = set.intersection(*(set(trial.params) for trial in results[:_FIRST_RESULTS]))
    return digest(f"{signs_of(study).tolist()} {study.metric_names} {sorted(names)}")


def pareto_front(trials: Sequence[FrozenTrial], signs: Floats) -> list[FrozenTrial]:
    """The feasible trials that no other dominates, by their first objective."""
    results = [trial for trial in trials if outcome(trial).is_feasible]
    losses = signs * np.reshape([trial.values for trial in results], (len(results), len(signs)))
    rows = joined_front(losses, np.arange(0), np.arange(len(results)))
    return sorted((results[row] for row in rows), key=lambda trial: trial.values[0])


def hypervolume_rows(front: Front, reference: Sequence[float], stored: Container[int]) -> list[Row]:
    """At each of the front's steps that is not `stored`."""
    wanted = sorted((step, when) for step, when in front.steps if step not in stored)
    if not wanted or len(front.signs) > _MOST_OBJECTIVES:
        return []
    signs, results = np.array(front.signs), sorted(front.results)
    steps = np.array([step for step, _ in results])
    losses = signs * np.clip([values for _, values in results], -1e300, 1e300)
    corner = signs * reference
    rows, members, seen, volume = [], np.arange(0), 0, 0.0
    for step, when in wanted:
        count = int(steps.searchsorted(step, side="right"))
        newcomers = seen + np.flatnonzero((losses[seen:count] < corner).all(axis=1))
        if len(newcomers):
            members = joined_front(losses, members, newcomers)
            # An estimate is good only in a box that the front fills, however far it has moved.
            volume = hypervolume(losses[members], corner, (corner - losses[members]).max(axis=0))
        rows += metric_rows({HYPERVOLUME: volume}, step, when)
        seen = count
    return rows
