"""`confirm`, which measures the noise by training the leading settings again."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from optuna import Study, Trial
from optuna.pruners import NopPruner
from optuna.trial import FrozenTrial, TrialState

from optuna_de.core.checks import check_integer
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
    give the same value, the objective is exact and no more are made.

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
    repeater = _Repeater(fitted, n_trials)
    callbacks = [*callbacks, repeater]
    pruner, study.pruner = study.pruner, NopPruner()
    try:
        repeater.enqueue(study)
        while repeater.number is not None:  # a callback or a sampler may stop the study early
            study.optimize(objective, catch=catch, callbacks=callbacks)
    finally:
        study.pruner = pruner
    return Summary(study)


class _Repeater:
    """A callback that enqueues one repeat after another, and then stops the study.

    Attributes:
        number: That of the trial whose setting is enqueued; `None` at the end.
    """

    def __init__(self, fitted: StudyModel, n_trials: int) -> None:
        self._fitted, self._left, self._failed = fitted, n_trials, set[int]()
        self.number: int | None = None

    def enqueue(self, study: Study) -> None:
        self.number = _next_repeat(self._fitted, self._failed) if self._left else None
        if self.number is not None:
            study.enqueue_trial(self._fitted.history.trials[self.number].params)
            self._left -= 1

    def __call__(self, study: Study, trial: FrozenTrial) -> None:
        self._fitted = fitted = StudyModel(study)
        if self.number is not None and trial.number not in fitted.trials_of(self.number):
            self._failed.add(self.number)
            asked = fitted.history.trials[self.number].params.keys()
            if trial.state == TrialState.COMPLETE and trial.params.keys() != asked:
                # The objective has gained or lost a parameter since that trial and its like.
                self._failed.update(fitted.branch_of(self.number))
        self.enqueue(study)
        if self.number is None:
            study.stop()


def _next_repeat(fitted: StudyModel, failed: set[int]) -> int | None:
    """The trial to repeat, or `None` if no repeat would tell more.

    Under noise this is LUCB (Kalyanakrishnan and others): of the leader and the rival whose
    interval reaches furthest past it, the one that has had fewer trials.
    """
    history = fitted.history
    others = [n for n in fitted.usable.tolist() if not (n in failed or history.retired[n])]
    best = min(others, key=history.feasible_values.__getitem__, default=None)
    if best is None or fitted.is_exact(best):
        return None
    if not fitted.is_noisy:
        return best
    contenders = [found for found in fitted.ranking if found.number not in failed][:_CONTENDERS]
    if not contenders:
        return None
    leader, *rivals = contenders
    rival = min(rivals, key=lambda found: found.interval[0], default=leader)
    is_in_contention = rival.interval[0] < leader.interval[1]
    pair = [leader.number, rival.number] if is_in_contention else [leader.number]
    return min(pair, key=lambda number: len(fitted.trials_of(number)))
