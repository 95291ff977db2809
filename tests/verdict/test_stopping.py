import pickle

import optuna
import pytest
from optuna.samplers import RandomSampler, TPESampler

from optuna_de import IMDESampler, StopOnConvergence, summarize
from optuna_de.study.optuna_api import set_constraint
from tests.verdict.test_summary import bowl, floats


def stopped(objective, trials=150, sampler=RandomSampler, **options):
    study = optuna.create_study(sampler=sampler(seed=0), **options)
    study.optimize(objective, n_trials=trials, callbacks=[StopOnConvergence()])
    return study


def length(objective, patience=None, study=None, **options):
    """How many trials the study has when it stops, or 100 more."""
    study = study or optuna.create_study(sampler=RandomSampler(seed=0), **options)
    study.optimize(objective, 100, catch=(KeyError,), callbacks=[StopOnConvergence(patience)])
    return len(study.trials)


def slope(trial):
    """It falls until trial 12, and then by too little to count."""
    return 0 * sum(floats(trial)) - min(trial.number, 12) - 1e-5 * trial.number


def test_it_waits_for_twenty_results_and_ten_for_each_parameter_up_to_seventy():
    assert length(slope) == 13 + 40
    assert length(lambda trial: slope(trial) + 0 * sum(floats(trial, "cdef"))) == 13 + 70
    assert length(lambda trial: -slope(trial), patience=7, direction="maximize") == 13 + 7


def test_it_stops_at_the_optimum_as_the_summary_says():
    study = stopped(lambda trial: bowl(*floats(trial)), sampler=IMDESampler)
    assert len(study.trials) < 80
    assert study.best_value < 1e-3
    assert summarize(study).converged


@pytest.mark.parametrize(
    "sampler", [TPESampler(n_startup_trials=25), IMDESampler(n_startup_trials=25)]
)
def test_the_random_start_does_not_count(sampler):
    study = optuna.create_study(sampler=sampler)
    assert length(lambda trial: 0 * sum(floats(trial)), 3, study) in range(25 + 3, 25 + 10)


def test_enqueued_trials_do_not_count():
    study = optuna.create_study(sampler=RandomSampler(seed=0))
    for number in range(30):
        study.enqueue_trial({"a": number / 30, "b": 0})
    assert length(slope, 5, study) == 30 + 5


@pytest.mark.parametrize("error", [KeyError, optuna.TrialPruned])
def test_trials_without_a_result_do_not_count(error):
    def objective(trial):
        if 15 <= trial.number < 40:
            raise error
        return slope(trial)

    assert length(objective, 5) == 40 + 3


def test_diverged_early_trials_do_not_make_every_gain_look_small():
    def objective(trial):
        floats(trial)
        return 1e9 if trial.number < 20 and trial.number % 3 else -min(trial.number, 40)

    assert length(objective, 15) == 56


@pytest.mark.parametrize("edit", [("c", 0, 1), ("z", 0, 10), ("z", 0, 0.5)])
def test_it_starts_again_when_the_space_changes(edit):
    study = optuna.create_study(sampler=RandomSampler(seed=0))
    before = length(lambda trial: slope(trial) + 0 * trial.suggest_float("z", 0, 1), 20, study)
    after = length(lambda trial: slope(trial) + 0 * trial.suggest_float(*edit), 20, study)
    assert (before, after) == (33, 53)


def test_a_range_that_depends_on_a_parameter_is_no_change():
    assert length(lambda t: slope(t) + 0 * t.suggest_float("c", 0, 1 + t.params["a"]), 5) == 18


def test_it_does_not_stop_without_a_feasible_trial():
    assert length(lambda trial: set_constraint(trial, "c", 1.0) or slope(trial)) == 100


def test_in_an_ask_and_tell_loop_and_after_pickling():
    study, stop = optuna.create_study(sampler=RandomSampler(seed=0)), StopOnConvergence(5)
    while not stop.should_stop(study):
        trial = study.ask()
        stop(study, study.tell(trial, slope(trial)))
        stop = pickle.loads(pickle.dumps(stop))
    assert len(study.trials) == 13 + 5


def test_refusals():
    with pytest.raises(ValueError, match="StopOnConvergence needs a study with one objective"):
        stopped(floats, directions=["minimize"] * 2)
    with pytest.raises(ValueError, match="patience"):
        StopOnConvergence(0)
