"""Decides whether more trials are likely to gain."""

from __future__ import annotations

import threading
from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from optuna import Study
from optuna.logging import get_logger
from optuna.trial import FrozenTrial

from optuna_de.core.checks import check_integer
from optuna_de.core.population import LARGEST_FITNESS
from optuna_de.screening.divergence import ORDINARY_RESULTS, diverged, typical_of
from optuna_de.study.history import StudyHistory
from optuna_de.study.metadata import read_metadata
from optuna_de.study.optuna_api import fixed_params, startup_trials
from optuna_de.study.repeats import later_repeats, repeated_settings

_PATIENCE, _PATIENCE_PER_PARAMETER, _MOST_PATIENCE = 20, 10, 70
_NEGLIGIBLE = 0.01  # of the distance from a typical early trial to the best

# Kept between calls, so that each trial is read once.
_histories: WeakKeyDictionary[Study, StudyHistory] = WeakKeyDictionary()
_lock = threading.Lock()


class Progress(NamedTuple):
    """How many results in a row have gained next to nothing, and how many it takes to stop."""

    stalled: int
    patience: int

    @property
    def converged(self) -> bool:
        return self.stalled >= self.patience

    def __str__(self) -> str:
        if self.converged:
            return (
                f"More trials are unlikely to gain: the sampler's last {self.stalled} results "
                "gained next to nothing."
            )
        return (
            f"More trials may still gain: convergence takes {self.patience} results in a row "
            f"without a gain, and the sampler has had {self.stalled}."
        )


def check_one_objective(study: Study, user: str) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            f"{user} needs a study with one objective, and this one has {len(study.directions)}. "
            "Their trade-offs are in study.best_trials; or make all but one a constraint."
        )


def progress(study: Study, patience: int | None = None) -> Progress:
    """By the finished trials alone, so a resumed study stops where it would have."""
    with _lock:
        # Taken out while it is read, since Ctrl-C can leave it half updated.
        history = _histories.pop(study, None)
        history = history or StudyHistory(study, is_bounded=True, heeds_frozen=False)
        history.update(study)
        _histories[study] = history
        usual = min(_PATIENCE + _PATIENCE_PER_PARAMETER * len(history.space), _MOST_PATIENCE)
        return Progress(_stalled(history, startup_trials(study.sampler)), patience or usual)


def _stalled(history: StudyHistory, startup: int) -> int:
    """The results that the sampler chose since the last gain, and the last change of the space."""
    usable = np.flatnonzero(history.is_finished & np.isfinite(history.feasible_values))
    # A repeat that scores better has found noise, and no better setting.
    usable = usable[~np.isin(usable, later_repeats(repeated_settings(history)))]
    if not len(usable):
        return 0
    losses = history.feasible_values[usable].clip(-LARGEST_FITNESS, LARGEST_FITNESS)
    early, best = losses[:ORDINARY_RESULTS], losses.min()
    typical = typical_of(early[~diverged(early)])
    last_gain = usable[(losses <= best + _NEGLIGIBLE * (typical - best)).argmax()]
    # A trial that failed, or was pruned before any report, says nothing of what is left to gain.
    results = np.flatnonzero(history.is_finished & (history.values < np.inf))
    first = int(np.searchsorted(results, max(last_gain + 1, history.ranges.last_change())))
    return sum(
        _was_chosen(history, row, is_early=place < startup)
        for place, row in enumerate(results[first:].tolist(), first)
    )


def _was_chosen(history: StudyHistory, row: int, is_early: bool) -> bool:
    """Whether the sampler chose the trial's setting after the random start. Ours record that."""
    trial = history.trials[row]
    if (fixed := fixed_params(trial)) and trial.params.keys() <= fixed.keys():
        return False
    if not history.is_drawn[row]:
        return True
    metadata = read_metadata(trial)
    return metadata.repeats is not None if metadata else not is_early


class StopOnConvergence:
    """A callback that ends `study.optimize` once little is left to gain, with any sampler.

    It stops when `patience` results in a row have gained next to nothing. Only those count that
    the sampler chose after its random start, and since the search space last changed. In an
    ask-and-tell loop, call `should_stop`.

    Args:
        patience: By default 20 and 10 more for each parameter, up to 70.

    Raises:
        ValueError: When called with a study of several objectives.

    Example:
        >>> import optuna
        >>> from optuna_de import IMDESampler
        >>> study = optuna.create_study(sampler=IMDESampler(seed=0))
        >>> def objective(trial):
        ...     return (trial.suggest_float("x", -5, 5) - 1) ** 2
        >>> study.optimize(objective, n_trials=500, callbacks=[StopOnConvergence()])
        >>> len(study.trials) < 60 and study.best_value < 1e-3
        True
    """

    def __init__(self, patience: int | None = None) -> None:
        if patience is not None:
            check_integer("patience", patience, 1)
        self.patience = patience

    def should_stop(self, study: Study) -> bool:
        """Whether the `study` has converged. If so, Optuna's log says why."""
        check_one_objective(study, "StopOnConvergence")
        if (found := progress(study, self.patience)).converged:
            get_logger("optuna.study").info(str(found))
        return found.converged

    def __call__(self, study: Study, trial: FrozenTrial) -> None:
        """Ends `study.optimize` if the study has converged."""
        if self.should_stop(study):
            with suppress(RuntimeError):  # an ask-and-tell loop has no `optimize` to end
                study.stop()
