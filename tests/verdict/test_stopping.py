import optuna
import pytest
from optuna.samplers import RandomSampler

from optuna_de import IMDESampler, StopOnConvergence, summarize
from optuna_de.study.optuna_api import set_constraint
from tests.verdict.test_summary import bowl, floats, luck


def stopped(objective, trials=150, sampler=RandomSampler, **options):
    study = optuna.create_study(sampler=sampler(seed=0), **options)
    study.optimize(objective, n_trials=trials, callbacks=[StopOnConvergence()])
    return study


def scripted(objective, others=(), patience=None, **options):
    """How many trials run if `a` grows up to trial 12, and then by too little to count."""
    study = optuna.create_study(sampler=RandomSampler(seed=0), **options)
    for number in range(60):
        kind = "other" if number in others else "first"
        study.enqueue_trial({"a": min(number, 12) + 1e-5 * number, "kind": kind})
    study.optimize(objective, n_trials=60, callbacks=[StopOnConvergence(patience)])
    return sum(trial.state.is_finished() for trial in study.trials)


def slope(trial):
    return -trial.suggest_float("a", 0, 20) + 0 * trial.suggest_float("b", 0, 1)


def test_it_waits_for_twenty_trials_and_five_for_each_parameter():
    assert scripted(slope) == 13 + 30
    assert scripted(lambda trial: -slope(trial), patience=7, direction="maximize") == 13 + 7


def test_it_stops_at_the_optimum_as_the_summary_says():
    study = stopped(lambda trial: bowl(*floats(trial)), sampler=IMDESampler)
    assert len(study.trials) < 60
    assert study.best_value < 1e-3
    assert summarize(study).converged


@pytest.mark.parametrize("noise", [0, 0.01])
def test_it_does_not_stop_at_chance_level(noise):
    def objective(trial):
        return 0.5 + noise * luck(trial) + (floats(trial)[0] > 0.8)

    assert len(stopped(objective, 70).trials) == 70


def test_it_does_not_stop_without_a_feasible_trial():
    assert scripted(lambda trial: set_constraint(trial, "c", 1.0) or slope(trial)) == 60


@pytest.mark.parametrize(
    ("others", "trials"),
    [
        ({20: 0, 21: 0, 22: 0, 23: 0, 24: 0}, 31),  # until its first trial is ten trials old
        ({}, 43),  # never tried, so the wait ends at three times the patience
        ({1: 0, 2: 0, 3: 0, 4: 0, 5: 0}, 23),
        ({1: 0, 2: 0, 3: 0, 4: 0, 5: 0, 20: -9}, 31),  # it is closing in
    ],
)
def test_another_branch_gets_its_turn(others, trials):
    def objective(trial):
        if trial.suggest_categorical("kind", ["first", "other"]) == "first":
            return slope(trial)
        return others[trial.number] + 0 * trial.suggest_float("c", 0, 1)

    assert scripted(objective, others, patience=10) == trials


def test_a_grid_ends_once_three_repeats_have_shown_it_to_be_exact():
    def objective(trial, noise=0.0):
        shade = trial.suggest_categorical("shade", [0.0, 0.5])
        return trial.suggest_int("a", 0, 4, step=2) + shade + noise * luck(trial)

    assert len(stopped(objective, sampler=IMDESampler).trials) == 6 + 3
    assert len(stopped(lambda trial: objective(trial, 0.1), 15, IMDESampler).trials) == 15


def test_refusals():
    with pytest.raises(ValueError, match="StopOnConvergence needs a study with one objective"):
        stopped(floats, directions=["minimize"] * 2)
    with pytest.raises(ValueError, match="patience"):
        StopOnConvergence(0)


def test_failed_trials_are_no_sign_of_convergence():
    def objective(trial):
        return trial.suggest_float("x", 0, 1) / (not 3 <= trial.number < 40)

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, 200, catch=(ZeroDivisionError,), callbacks=[StopOnConvergence()])
    assert 40 < len(study.trials) < 200
