"""The first trials, and the arguments that Optuna's samplers share with ours."""

import inspect
import math
import pickle

import numpy as np
import optuna
import pytest

from optuna_de import IMDESampler
from optuna_de.samplers.trace import study_records
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.study.metadata import read_metadata
from tests.samplers.objectives import bowl, configurations, run


def bred(study):
    return [trial.number for trial in study.trials if read_metadata(trial).f is not None]


@pytest.mark.parametrize("name", SAMPLERS)
def test_breeding_starts_after_four_trials(name):
    study = run(SAMPLERS[name](seed=0), bowl, 15)
    assert bred(study) == list(range(4, 15))
    assert study.best_value < 0.3  # random search has about 2


def test_it_starts_as_early_with_several_objectives():
    """Ten more are drawn in between, to show what an ordinary trial scores."""
    study = run(IMDESampler(), lambda t: (bowl(t), t.params["x0"]), 27, directions=["minimize"] * 2)
    assert bred(study) == [*range(4, 24, 2), 24, 25, 26]


def test_a_batch_is_bred_as_soon_as_four_trials_have_ended():
    study = optuna.create_study(sampler=IMDESampler(seed=0))
    for _ in range(3):
        for trial, value in [(trial := study.ask(), bowl(trial)) for _ in range(3)]:
            study.tell(trial, value)
    assert bred(study) == [6, 7, 8]
    assert len(set(configurations(study))) == 9


@pytest.mark.parametrize(("count", "first"), [(0, 1), (2, 2), (7, 7), (23, 23)])
def test_the_number_of_startup_trials(count, first):
    study = run(IMDESampler(seed=0, n_startup_trials=count, noisy=False), bowl, 25)
    assert bred(study) == list(range(first, 25))
    records = study_records(study)
    study.sampler = optuna.samplers.RandomSampler()  # the study itself knows the setting
    assert str(study_records(study)) == str(records)


def test_the_opening_is_the_centre_and_three_inner_points_and_then_a_latin_hypercube():
    study = run(IMDESampler(seed=0, n_startup_trials=14), bowl, 14)
    x = np.array([trial.params["x0"] for trial in study.trials])
    assert x[0] == 0
    assert sorted(np.floor((x[1:4] + 3.5) / 7 * 3)) == [0, 1, 2]
    assert sorted(np.floor(x[4:])) == list(range(-5, 5))


def test_an_enqueued_trial_does_not_take_the_place_of_the_centre():
    study = optuna.create_study(sampler=IMDESampler(seed=0))
    study.enqueue_trial({"x0": 4, "x1": 4})
    study.optimize(bowl, 2)
    assert study.trials[1].params == {"x0": 0, "x1": 0}


def test_the_first_trials_keep_clear_of_the_ends_of_log_ranges():
    def objective(trial):
        logs = [math.log10(trial.suggest_float(name, 1e-6, 1, log=True)) for name in "abcd"]
        return math.tanh((logs[0] + 2.5) ** 2) + (logs[1] + 4) ** 2 / 20

    trials = [t for seed in range(4) for t in run(IMDESampler(seed=seed), objective, 12).trials]
    logs = np.log10([list(trial.params.values()) for trial in trials])
    assert np.mean(np.abs(logs + 3) > 2.7) < 0.15  # random search has 0.1


def test_an_optimum_in_a_corner_is_still_found():
    def objective(trial):
        return sum(math.log(trial.suggest_float(name, 1e-6, 1, log=True)) for name in "abcd")

    assert run(IMDESampler(seed=0), objective, 40).best_value == pytest.approx(4 * math.log(1e-6))


def test_bad_numbers_of_startup_trials():
    for bad in ({"n_startup_trials": -1}, {"n_startup_trials": 4, "preset": "paper"}):
        with pytest.raises(ValueError, match="n_startup_trials"):
            IMDESampler(**bad)


def at_least_3(trial):
    return (np.float32(3 - trial.params["x0"]), -1)


def test_constraints_func_is_stored_as_optuna_stores_it(make, budget):
    study = run(make(n_trials=budget, constraints_func=at_least_3), bowl, budget)
    assert 4 <= study.best_value < 4.6
    with pytest.warns(FutureWarning, match="constraints_func"):
        tpe = optuna.create_study(sampler=optuna.samplers.TPESampler(constraints_func=at_least_3))
    tpe.enqueue_trial(study.trials[0].params)
    tpe.optimize(bowl, 1)
    assert study.trials[0].constraints == tpe.trials[0].constraints


@pytest.mark.filterwarnings("ignore:The value nan")
def test_constraints_func_sees_pruned_trials_but_no_failed_ones():
    def objective(trial):
        value = bowl(trial)
        if trial.number == 1:
            raise optuna.TrialPruned
        return math.nan if trial.number == 2 else value

    sampler = pickle.loads(pickle.dumps(IMDESampler(constraints_func=at_least_3)))
    study = run(sampler, objective, 3, storage="sqlite:///study.db")
    assert [len(trial.constraints) for trial in study.trials] == [2, 2, 0]


@pytest.mark.parametrize("returned", [0.5, None, [math.nan], ["much"], "12", {0: 1}])
def test_a_bad_result_of_constraints_func_is_named_and_the_value_kept(returned):
    study = optuna.create_study(sampler=IMDESampler(constraints_func=lambda trial: returned))
    with pytest.raises(ValueError, match="must return a sequence of numbers"):
        study.optimize(bowl, 1)
    assert study.trials[0].value == 2


def test_every_other_argument_of_tpe_gets_advice():
    ours = inspect.signature(IMDESampler).parameters
    theirs = inspect.signature(optuna.samplers.TPESampler).parameters.keys() - ours.keys()
    assert "multivariate" in theirs
    for name in theirs:
        with pytest.raises(TypeError, match=f"Leave out {name}: "):
            IMDESampler(**{name: True})
    with pytest.raises(TypeError, match="function of a trial"):
        IMDESampler(constraints_func=[0.0])


def test_too_many_objectives_are_refused_at_the_first_trial(preset):
    study = optuna.create_study(sampler=IMDESampler(preset=preset), directions=["minimize"] * 256)
    with pytest.raises(ValueError, match="the most is 255"):
        study.optimize(lambda trial: [bowl(trial)] * 256, 12)
    assert len(study.trials) == 1
