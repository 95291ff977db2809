"""`confirm`, which measures the noise by training the leading settings again."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from optuna import Study, Trial
from optuna.pruners import NopPruner
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.checks import check_integer
from optuna_de.study.repeats import contenders
from optuna_de.verdict.estimates import StudyModel
from optuna_de.verdict.summary import Summary, fitted_study

_CONTENDERS = 4


def confirm(
    study: Study,
    objective: Callable[[Trial], float],
    n_trials: int = 10,
    *,
    catch: Iterable[type[Exception]] | type[Exception] = (),
    callbacks: Iterable[Callable[[Study, FrozenTrial], None]] = (),
) -> Summary:
    """Trains the leading settings again, as trials of the study, and returns `summarize(study)`.

    The trials are not pruned, and most go to the settings that may still be the best. If repeats
    of the best one give the same value, the objective is exact and no more are made.

    Args:
        study: An Optuna study with one objective, run by any sampler.
        objective: The study's own. It should train with a new seed each time.
        n_trials: The most trials to add.
        catch: As for `study.optimize`. A setting that fails is not trained again.
        callbacks: As for `study.optimize`, except that `study.stop()` does not end the repeats.

    Returns:
        The verdict, with the noise and the interval that the repeats have measured.

    Raises:
        ValueError: If the study has several objectives, no complete and feasible trial, or
            enqueued trials that are still waiting.

    Example:
        >>> import optuna, random
        >>> luck = random.Random(0)
        >>> def objective(trial):
        ...     return luck.gauss(trial.suggest_float("x", -1, 1) ** 2, 0.1)
        >>> study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
        >>> study.optimize(objective, n_trials=30)
        >>> found = confirm(study, objective)
        >>> len(study.trials), study.best_value < found.interval[0], round(found.noise, 1)
        (40, True, 0.1)
    """
    if not isinstance(study, Study):
        raise TypeError(
            f"confirm takes an Optuna study, not {type(study).__name__}. A DESearchCV has its "
            "folds in place of repeats: pass it to summarize."
        )
    if not callable(objective):
        raise TypeError(
            f"objective must be the function that the study ran, not {objective!r:.60}."
        )
    check_integer("n_trials", n_trials, 1)
    fitted = fitted_study(study, "confirm")
    if waiting := study.get_trials(deepcopy=False, states=[TrialState.WAITING]):
        raise ValueError(
            f"The study has {len(waiting)} enqueued trials that would run in place of the repeats. "
            f"Run them first: study.optimize(objective, n_trials={len(waiting)})."
        )
    catch = tuple(catch) if isinstance(catch, Iterable) else catch
    failed, left = set[int](), n_trials
    number = _enqueue_repeat(study, fitted, failed)

    def go_on(study: Study, trial: FrozenTrial) -> None:
        """As a callback, since a tracked run may end with each call of `optimize`."""
        nonlocal number, left
        assert number is not None
        fitted, left = StudyModel(study), left - 1
        failed.update(_unrepeatable(fitted, number, trial))
        if not left or (number := _enqueue_repeat(study, fitted, failed)) is None:
            study.stop()

    callbacks = [*callbacks, go_on]
    pruner, study.pruner = study.pruner, NopPruner()
    try:
        while left and number is not None:  # a callback or a sampler may stop the study early
            study.optimize(objective, catch=catch, callbacks=callbacks)
    finally:
        study.pruner = pruner
    return Summary(study)


def _unrepeatable(fitted: StudyModel, number: int, repeat: FrozenTrial) -> list[int]:
    """The trials that this `repeat` of trial `number` shows cannot be trained again."""
    if repeat.number in fitted.trials_of(number):
        return []
    asked = fitted.history.trials[number].params.keys()
    if repeat.state == TrialState.COMPLETE and repeat.params.keys() != asked:
        return fitted.branch_of(number)  # the objective has since gained or lost a parameter
    return [number]


def _enqueue_repeat(study: Study, fitted: StudyModel, failed: set[int]) -> int | None:
    """Returns the number of the trial to repeat, or `None` if no repeat would tell more."""
    history = fitted.history
    others = [n for n in fitted.usable.tolist() if not (n in failed or history.retired[n])]
    number = min(others, key=history.feasible_values.__getitem__, default=None)
    if number is None:
        return None
    if fitted.is_exact(number):
        # Another setting's repeats do not settle it: a subsample of 1 draws nothing, and 0.9 does.
        if len(fitted.trials_of(number)) > 1:
            return None
    elif fitted.is_noisy:
        if not (ranked := [each for each in fitted.ranking if each.number not in failed]):
            return None
        close = contenders(*np.transpose([each.interval for each in ranked[:_CONTENDERS]]))
        number = min((ranked[i].number for i in close), key=lambda n: len(fitted.trials_of(n)))
    study.enqueue_trial(history.trials[number].params)
    return number
