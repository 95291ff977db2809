import math

import optuna

from optuna_de.samplers.evolution import Evolution
from optuna_de.samplers.sampler import plan_of
from optuna_de.study.history import StudyHistory


def bowl(trial):
    return sum((trial.suggest_float(f"x{i}", -5, 5) - 1) ** 2 for i in range(2))


def mixed(trial):
    kind = trial.suggest_categorical("kind", ["a", "b", None])
    loss = (math.log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 4) ** 2
    if kind == "b":
        return loss + (trial.suggest_int("depth", 1, 20) - 6) ** 2 / 20
    return loss + 3 + trial.suggest_float("share", 0, 1, step=0.25)


def eventful(trial):
    """Conditional, constrained, and now and then pruned or failed."""
    loss = mixed(trial)
    if trial.number > 15:
        loss += trial.suggest_float("late", 0, 1)
    trial.set_constraint("rate", 2e-6 - trial.params["rate"])
    trial.report(loss, 1)
    if trial.number % 7 == 3:
        raise optuna.TrialPruned
    return math.nan if trial.number % 9 == 4 else loss


def run(sampler, objective, n_trials, **options):
    study = optuna.create_study(sampler=sampler, **options)
    study.optimize(objective, n_trials)
    return study


def configurations(study):
    return [tuple(sorted(trial.params.items())) for trial in study.get_trials(deepcopy=False)]


def unplanned_repeats(study):
    """The trials that have an earlier one's setting, less those that measure the noise."""
    trials = zip(study.get_trials(deepcopy=False), configurations(study), strict=True)
    settings = [own for t, own in trials if "repeats" not in t.system_attrs.get("optuna_de", {})]
    return len(settings) - len(set(settings))


def history_of(study):
    history = StudyHistory(study)
    history.update(study)
    return history


def members(study):
    """The study's population, with the generation under way counted in."""
    number = study.ask().number
    evolution = Evolution(plan_of(study.sampler), history_of(study))
    return evolution.parents(evolution.stage_of(number), eager=True)
