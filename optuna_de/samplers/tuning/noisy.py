"""The tuning preset's repeats, which find out whether there is noise, and its steps under noise."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.core.operators import spread_survivors
from optuna_de.core.population import Offspring, Population
from optuna_de.samplers.tuning.novelty import Tried
from optuna_de.samplers.tuning.observations import Observer
from optuna_de.screening.children import Picked, Screening
from optuna_de.screening.divergence import diverged, typical_of
from optuna_de.screening.knowledge_gradient import log_knowledge_gradient
from optuna_de.screening.noise import NoiseModel, Results, Smoother
from optuna_de.screening.surrogate import MOST_PENDING, WIDE, Fits
from optuna_de.screening.warping import Warping
from optuna_de.study.history import StudyHistory
from optuna_de.study.repeats import (
    chance_ties,
    contenders,
    later_repeats,
    repeated_settings,
    shows_exactness,
    shows_noise,
)

_SCOPE = "noise"
_FIRST_REPEAT = 20
# Repeats fall on fixed steps, so that workers that ask together do not all make one.
_CHECK_PERIOD, _REPEAT_PERIOD = 3, 10
_REPEAT_SHARE = 0.1
_LONGEST_REPEAT = 20  # in trials; a killed worker's trial stays running for ever
_MOST_LOST = 3  # repeats that were pruned or failed, before the sampler stops checking
_FIRST_ROWS, _LATEST_ROWS = 50, 150  # not the best rows, which would be the lucky ones
_CANDIDATES = 12
_SPACING = 0.1  # of the parents, as a share of the cube's diagonal
_LEAST_GAIN = 0.003  # of the noise; a step that promises less all but repeats a trial
_REACH = 1.645  # deviations, for a 90% interval


class NoisyPick(NamedTuple):
    """What noise has to say of one step.

    Attributes:
        children: From the most to the least telling; `None` if the usual screening will do.
        fits: That of the model of the noise, if it is new.
        repeats: The number of the trial whose setting the only child has again.
        has_converged: Whether the leaders are as well known as the noise lets them be.
    """

    children: Offspring | None
    fits: Fits
    repeats: int | None = None
    has_converged: bool = False


def pick_under_noise(
    history: StudyHistory, tried: Tried, screening: Screening, step: int, noisy: bool | None
) -> NoisyPick:
    """Repeats the best trial until that shows whether there is noise, and then allows for it."""
    if noisy is False or history.has_front or step < _FIRST_REPEAT:
        return NoisyPick(None, {})
    repeated = repeated_settings(history)
    if not shows_noise(history, repeated):
        if (step - _FIRST_REPEAT) % _CHECK_PERIOD or shows_exactness(history, repeated):
            return NoisyPick(None, {})
        return _check(history, screening)

    model, rows, fits = _noise_model(history, tried, screening, repeated)
    ranked = _ranked_settings(history, rows, model) if model else rows[:0]
    if model is None or len(ranked) < 2:
        return NoisyPick(None, fits)
    is_grid_used_up = is_used_up(history, tried)
    # A repeat is never pruned, so its cost is weighed against the complete trials alone.
    is_affordable = len(later_repeats(repeated)) <= _REPEAT_SHARE * history.is_complete().sum()
    if is_grid_used_up or (is_affordable and step % _REPEAT_PERIOD == 0):
        close = _in_contention(history, screening, model, rows, ranked[:_CANDIDATES])
        if len(close) > 1 or (close and is_grid_used_up):
            row = min(close, key=lambda row: len(history.replicates[int(history.keys[row])]))
            return _repeat(screening, history, row, fits)
    if not model.hides_differences():
        return NoisyPick(None, fits)
    (children, new_fits), gain = _bred(history, screening, model, rows, ranked)
    if gain < _LEAST_GAIN * model.noise:  # it sees one trial ahead, too few for another basin
        return NoisyPick(None, fits, has_converged=True)
    return NoisyPick(children, fits | new_fits)


def is_used_up(history: StudyHistory, tried: Tried) -> bool:
    """Whether the space is a grid, of which every setting has been tried."""
    if not history.space.discrete.all():
        return False
    free = np.full(len(history.space), np.nan)
    return tried.find_untried(history.points[:0], free, np.random.default_rng(0)) is None


def results_of(
    history: StudyHistory, rows: Indices, warping: Warping, repeated: list[Indices]
) -> tuple[Indices, Results]:
    """Those of the finished `rows`, which are in order, that have an ordinary and new value."""
    rows, values = rows[~np.isin(rows, chance_ties(history, repeated))], np.empty(0)
    if len(rows):
        values = Observer(history).observations(rows, averaged=False).values
    rows, values = rows[values < np.inf], values[values < np.inf]
    if len(rows):
        is_ordinary = ~diverged(values, typical_of(values))
        rows, values = rows[is_ordinary], values[is_ordinary]
    labels = np.arange(len(history.values))
    for same in repeated:
        labels[same] = same[0]
    _, firsts, groups = np.unique(labels[rows], return_index=True, return_inverse=True)
    points = warping.forward(history.points[rows])
    return rows, Results(points, values, firsts[groups], history.pruned[rows])


def _ranked_settings(history: StudyHistory, rows: Indices, model: NoiseModel) -> Indices:
    """The first place among the `rows` of each complete and feasible setting, the best first."""
    places = np.unique(model.smoother.results.settings)
    places = places[history.penalties[rows[places]] == 0]
    ranked: Indices = places[model.means[places].argsort(kind="stable")]
    return ranked


def _in_contention(
    history: StudyHistory, screening: Screening, model: NoiseModel, rows: Indices, ranked: Indices
) -> list[int]:
    """The rows of the best setting that can be repeated, and of its rival if it has one."""
    if not len(places := ranked[_may_repeat(history, screening, rows[ranked])]):
        return []
    means, reach = model.means[places], _REACH * model.deviations[places]
    return [int(rows[places[index]]) for index in contenders(means - reach, means + reach)]


def _check(history: StudyHistory, screening: Screening) -> NoisyPick:
    """A repeat of the best trial, unless one is running or several have come to nothing."""
    complete = history.is_complete()
    lost = sum(not complete[row] for rows in history.shared.values() for row in rows[1:])
    rows = np.flatnonzero(complete & (history.penalties == 0))
    rows = rows[history.values[rows].argsort(kind="stable")[:_CANDIDATES]]
    rows = rows[_may_repeat(history, screening, rows)]
    if _running_repeats(history) or lost >= _MOST_LOST or not len(rows):
        return NoisyPick(None, {})
    return _repeat(screening, history, rows[0], {})


def _repeat(screening: Screening, history: StudyHistory, row: int, fits: Fits) -> NoisyPick:
    genes = screening.domain.warping.forward(history.genes[row : row + 1])
    return NoisyPick(Offspring.unbred(genes), fits, int(row))


def _may_repeat(history: StudyHistory, screening: Screening, rows: Indices) -> Mask:
    """Which of these trials the sampler can propose again, and no worker is repeating."""
    domain, space = screening.domain, history.space
    numbers = space.read([history.trials[row].params for row in rows.tolist()])
    is_outside = (numbers < space.low) | (numbers > space.high)
    is_pinned_apart = np.abs(domain.warping.forward(history.points[rows]) - domain.pinned) > 1e-9
    is_running = np.isin(rows, _running_repeats(history))
    is_barred: Mask = is_running | (is_outside | is_pinned_apart).any(axis=1)
    return history.is_in_space[rows] & ~is_barred


def _running_repeats(history: StudyHistory) -> list[int]:
    """The trials whose settings are being trained again."""
    since = history.count - _LONGEST_REPEAT
    latest = (made for trial, made in history.running if trial.number >= since)
    return [made.repeats for made in latest if made and made.repeats is not None]


def _noise_model(
    history: StudyHistory, tried: Tried, screening: Screening, repeated: list[Indices]
) -> tuple[NoiseModel | None, Indices, Fits]:
    """The model, the rows that it has read, and its fit if that is new."""
    modeller = screening.modeller
    rows = np.flatnonzero(history.is_finished & ~history.retired)
    rows = tried.current(np.union1d(rows[:_FIRST_ROWS], rows[-_LATEST_ROWS:]))
    rows, results = results_of(history, rows, screening.domain.warping, repeated)
    refit, pending = modeller.is_stale(_SCOPE), modeller.pending[-MOST_PENDING:]
    smoother = Smoother.of(
        results, modeller.categorical, modeller.fits.get(_SCOPE), refit=refit, pending=pending
    )
    if smoother is None:
        return None, rows, {}
    fits = modeller.dated(_SCOPE, smoother.process.fit) if refit else {}
    return NoiseModel(smoother, history.space.discrete), rows, fits


def _bred(
    history: StudyHistory, screening: Screening, model: NoiseModel, rows: Indices, ranked: Indices
) -> tuple[Picked, float]:
    """Children of the `ranked` settings by their knowledge gradient, and that of the first."""
    surrogate, fits = screening.modeller.surrogate(WIDE, screening.past, reads_values=False)

    def acquisition(points: Floats) -> Floats:
        gains = log_knowledge_gradient(model, ranked[:_CANDIDATES], points)
        return gains + surrogate.log_weight(points)

    genes = screening.domain.warping.forward(history.genes[rows[ranked]])
    size = len(screening.parents)
    members = np.resize(spread_survivors(genes, min(size, len(genes)), _SPACING), size)
    parents = Population(genes[members], members.astype(float), np.zeros(size))
    children = replace(screening, parents=parents).ranked(acquisition)
    log_gain = acquisition(screening.domain.points(children.genes[:1]))[0]
    return Picked(children, fits), math.exp(log_gain)
