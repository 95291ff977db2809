"""Decides whether more trials are likely to gain."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from optuna import Study
from optuna.logging import get_logger
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_integer
from optuna_de.core.population import LARGEST_FITNESS
from optuna_de.screening.noise import EARLY_TRIALS, ENOUGH_REPEATS
from optuna_de.study.outcomes import outcome
from optuna_de.verdict.estimates import FEWEST_TRIALS, StudyModel, typical_value

_PATIENCE, _PATIENCE_PER_PARAMETER, _MOST_PATIENCE = 20, 5, 150
_NEGLIGIBLE = 0.002  # of the distance from a typical early trial to the best
_PLATEAU_SHARE = 0.5  # of the early trials
_GOOD_SHARE, _CLEAR_OF_NOISE = 0.1, 2.0  # the best tenth beats a typical trial by two deviations
_TURN = 5  # trials of a branch
_LONGEST_WAIT = 3  # times the patience, as a sampler may have given a branch up for good


class Progress(NamedTuple):
    """Whether a study has converged, and why or why not, as the end of a sentence."""

    converged: bool
    reason: str


def check_one_objective(study: Study, user: str) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            f"{user} needs a study with one objective, and this one has {len(study.directions)}. "
            "Their trade-offs are in study.best_trials; or make all but one a constraint."
        )


def progress(
    study: Study,
    patience: int | None = None,
    fitted: StudyModel | None = None,
    *,
    is_exact: bool = False,
) -> Progress:
    """By the study's finished trials alone. `is_exact` says that a repeat would tell nothing."""
    trials = [trial for trial in study.get_trials(deepcopy=False) if trial.state.is_finished()]
    sign = -1.0 if study.direction.name == "MAXIMIZE" else 1.0
    values = np.array([outcome(trial, sign).feasible_value for trial in trials])
    losses = np.where(values < np.inf, values.clip(-LARGEST_FITNESS, LARGEST_FITNESS), np.inf)
    early = losses[losses < np.inf][:EARLY_TRIALS]
    if not len(early):
        return Progress(False, "no trial has given a usable value")
    ranges = {k: d for trial in trials for k, d in trial.distributions.items() if not d.single()}
    is_finite = all(getattr(asked, "step", 1) for asked in ranges.values())
    if is_finite and (is_exact or _repeats_agree(trials)) and _cover_the_space(trials):
        return Progress(True, "every setting has been tried")
    patience = patience or min(_PATIENCE + _PATIENCE_PER_PARAMETER * len(ranges), _MOST_PATIENCE)
    best, typical = losses.min(), typical_value(early)
    negligible = _NEGLIGIBLE * (typical - best)
    # A trial that failed says nothing of what is left to gain.
    since = trials[int((losses <= best + negligible).argmax()) + 1 :]
    stalled = sum(trial.state != TrialState.FAIL for trial in since)
    if len(early) >= FEWEST_TRIALS and (early <= best + negligible).mean() >= _PLATEAU_SHARE:
        return Progress(False, "most settings score alike, as they do at chance level")
    if stalled < patience:
        return Progress(False, f"the best value improved within the last {patience}")
    if stalled < _LONGEST_WAIT * patience and _awaits_turn(trials, losses, ranges, patience):
        return Progress(False, "a choice or a branch of the space has not had its turn")
    model = (fitted or StudyModel(study)).model
    good = np.quantile(model.means, _GOOD_SHARE) if model else 0.0
    if model and model.values(np.array(good + _CLEAR_OF_NOISE * model.nugget)) > typical:
        return Progress(False, "no setting stands clear of the noise yet")
    return Progress(True, f"the last {stalled} have gained next to nothing")


def _cover_the_space(trials: Sequence[FrozenTrial], depth: int = 0) -> bool:
    """Whether the `trials`, which agree on their first `depth` parameters, took every way on."""
    asked = [list(trial.distributions.items())[depth : depth + 1] for trial in trials]
    if not asked[0] or any(other != asked[0] for other in asked):
        return not any(asked)
    name, options = cast(tuple[str, Any], asked[0][0])
    if hasattr(options, "choices"):
        size = len(options.choices)
    else:
        size = round((options.high - options.low) / (options.step or 1)) + 1
    groups = defaultdict(list)
    for trial in trials:
        groups[options.to_internal_repr(trial.params[name])].append(trial)
    return len(groups) >= size and all(_cover_the_space(g, depth + 1) for g in groups.values())


def _repeats_agree(trials: Sequence[FrozenTrial]) -> bool:
    results = {(repr(trial.params), trial.value) for trial in trials}
    settings = {setting for setting, _ in results}
    return len(results) == len(settings) <= len(trials) - ENOUGH_REPEATS


def _awaits_turn(
    trials: Sequence[FrozenTrial], losses: Floats, ranges: dict[str, Any], patience: int
) -> bool:
    """Whether a choice is untried, or a branch is hardly tried or is closing in on the best."""
    for name, asked in ranges.items():
        tried = {asked.to_internal_repr(t.params[name]) for t in trials if name in t.params}
        if len(tried) < len(set(map(asked.to_internal_repr, getattr(asked, "choices", ())))):
            return True
    branches: dict[frozenset[str], list[int]] = defaultdict(list)
    for place, trial in enumerate(trials):
        branches[frozenset(trial.params)].append(place)
    for places in map(np.array, branches.values()):
        now = losses[places].min()
        before = losses[places[places < len(trials) - patience]].min(initial=math.inf)
        is_behind = losses.min() < now < math.inf
        if is_behind and (len(places) < _TURN or before - now > now - losses.min()):
            return True
    return False


class StopOnConvergence:
    """A callback that ends `study.optimize` once little is left to gain, with any sampler.

    It stops when `patience` trials in a row have together gained less than 0.2% of the distance
    from a typical early trial to the best. It goes on while all settings score alike, and for a
    while longer if a choice or a branch of the space has not had its turn.

    Args:
        patience: By default 20 and 5 more for each parameter, up to 150.

    Raises:
        ValueError: When called with a study of several objectives.

    Example:
        >>> import optuna
        >>> from optuna_de import IMDESampler
        >>> study = optuna.create_study(sampler=IMDESampler(seed=0))
        >>> def objective(trial):
        ...     return (trial.suggest_float("x", -5, 5) - 1) ** 2
        >>> study.optimize(objective, n_trials=500, callbacks=[StopOnConvergence()])
        >>> len(study.trials) < 50 and study.best_value < 1e-3
        True
    """

    def __init__(self, patience: int | None = None) -> None:
        if patience is not None:
            check_integer("patience", patience, 1)
        self.patience = patience

    def __call__(self, study: Study, trial: FrozenTrial) -> None:
        """Stops the `study` if it has converged, and logs why."""
        check_one_objective(study, "StopOnConvergence")
        if (found := progress(study, self.patience)).converged:
            get_logger("optuna.study").info(f"More trials are unlikely to gain: {found.reason}.")
            study.stop()
