"""Guesses and sources among the queue, batches, retries, wrappers and edited ranges."""

import numpy as np
import optuna
import pytest
from optuna.samplers import PartialFixedSampler, RandomSampler
from optuna.trial import TrialState, create_trial

from optuna_de import IMDESampler
from tests.samplers.objectives import bowl, configurations, mixed, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Choices for a categorical")


@pytest.fixture(scope="module")
def earlier():
    return run(RandomSampler(seed=1), mixed, 15)


def test_a_study_may_open_with_a_trial_that_is_enqueued_in_part():
    study = optuna.create_study(sampler=IMDESampler(seed=0, prior={"x0": 1, "x1": 2}))
    study.enqueue_trial({"x0": -3})
    study.optimize(bowl, 2)
    assert [t.params for t in study.trials] == [{"x0": -3, "x1": 2}, {"x0": 1, "x1": 2}]


@pytest.mark.parametrize(
    "choices", [[[1], [2, 3], [4]], [np.sin, np.cos, np.tan], [object() for _ in range(3)]]
)
def test_guesses_that_differ_only_in_an_object_are_each_tried(choices):
    def objective(trial):
        trial.suggest_categorical("choice", choices)
        return bowl(trial)

    guesses = [{"choice": choice, "x0": 1.5} for choice in choices]
    study = run(IMDESampler(seed=0, prior=guesses), objective, 3)
    trials = study.get_trials(deepcopy=False)
    assert [{name: t.params[name] for name in guesses[0]} for t in trials] == guesses


def test_a_guess_is_tried_in_a_range_that_has_just_been_widened():
    study = optuna.create_study(sampler=IMDESampler(seed=0, prior={"x": 8.0}))
    narrow = {"x": optuna.distributions.FloatDistribution(0, 5)}
    study.add_trials(create_trial(params={"x": x}, distributions=narrow, value=-x) for x in (1, 5))
    study.optimize(lambda trial: -trial.suggest_float("x", 0, 10), 1)
    assert study.trials[-1].params == {"x": 8.0}


def test_a_guess_is_tried_if_it_adds_a_parameter_to_an_old_trial():
    study = run(IMDESampler(seed=0), bowl, 2)
    study.sampler = IMDESampler(seed=0, prior=(guess := study.best_params | {"new": 0.125}))
    study.optimize(lambda trial: bowl(trial) + trial.suggest_float("new", 0, 1), 1)
    assert study.trials[-1].params == guess


def test_guesses_are_tried_in_ranges_that_depend_on_other_parameters():
    guesses = [{"n": 3, "m": 2}, {"n": 15, "m": 12}, {"n": 2, "m": 1}]
    sampler = IMDESampler(seed=0, prior=guesses)
    study = run(sampler, lambda t: t.suggest_int("m", 0, t.suggest_int("n", 1, 20)), 3)
    assert [trial.params for trial in study.trials] == guesses


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("way", ["enqueued", "guessed", "guessed twice"])
def test_a_sources_winner_is_tried_once_however_else_it_is_given(earlier, way, batch):
    guesses = [earlier.best_params] * {"enqueued": 0, "guessed": 1, "guessed twice": 2}[way]
    study = optuna.create_study(sampler=IMDESampler(seed=0, prior=guesses, source_studies=earlier))
    if not guesses:
        study.enqueue_trial(earlier.best_params)
    for _ in range(4 // batch):
        for trial, value in [(trial := study.ask(), mixed(trial)) for _ in range(batch)]:
            study.tell(trial, value)
    assert [t.number for t in study.trials if t.params == earlier.best_params] == [0]


def test_a_retry_completes_its_own_guess_and_leaves_the_next():
    guesses = [{"x0": 1.0, "x1": 2.0}, {"x0": 3.0, "x1": 4.0}]
    study = optuna.create_study(sampler=IMDESampler(seed=0, prior=guesses))
    (killed := study.ask()).suggest_float("x0", -5, 5)
    failed = study.tell(killed, state=TrialState.FAIL)
    copied = {name: getattr(failed, name) for name in ("params", "distributions", "system_attrs")}
    study.add_trial(create_trial(state=TrialState.WAITING, **copied))  # as Optuna's callback does
    study.optimize(bowl, 2)
    assert [trial.params for trial in study.trials[1:]] == guesses


def test_a_source_whose_trials_were_all_pruned_without_a_report_is_ignored():
    def stopped(trial):
        bowl(trial)
        raise optuna.TrialPruned

    sampler = IMDESampler(seed=0, source_studies=run(RandomSampler(seed=0), stopped, 3))
    with pytest.warns(UserWarning, match="no trial with a result"):
        assert run(sampler, bowl, 1).best_params == {"x0": 0, "x1": 0}


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_a_fixed_parameter_of_one_branch_causes_no_repeat():
    def objective(trial):
        if trial.suggest_categorical("kind", ["a", "b"]) == "a":
            return trial.suggest_int("depth", 1, 50) / 50 + trial.suggest_int("n", 1, 4)
        return trial.suggest_int("n", 1, 4) + trial.suggest_int("m", 1, 3) / 10

    study = run(PartialFixedSampler({"depth": 2}, IMDESampler(seed=0)), objective, 16)
    assert len(set(configurations(study))) == 16


def test_a_batch_repeats_nothing_in_a_new_branch_without_a_parameter_of_its_own():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        is_plain = trial.suggest_categorical("plain", [False, True])
        return x if is_plain else x + trial.suggest_float("y", 0, 1)

    study = optuna.create_study(sampler=IMDESampler(seed=0))
    for x, y in np.random.default_rng(0).random((8, 2)).tolist():
        study.enqueue_trial({"x": x, "y": y, "plain": False})
    study.optimize(objective, 8)
    for _ in range(8):
        objective(study.ask())
    assert len(set(configurations(study))) == 16


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3), (3, 2, 1, 0), (2, 0, 3, 1)])
def test_workers_that_start_together_share_out_the_guesses_by_trial_number(order):
    guesses = [{"x0": 1.0, "x1": 2.0}, {"x0": 3.0, "x1": 4.0}]
    shared = {"study_name": "shared", "storage": optuna.storages.InMemoryStorage()}
    study = optuna.create_study(**shared)
    trials = [
        optuna.load_study(sampler=IMDESampler(seed=0, prior=guesses), **shared).ask() for _ in order
    ]
    for number in order:
        bowl(trials[number])
    assert configurations(study) == configurations(run(IMDESampler(seed=0, prior=guesses), bowl, 4))


def test_a_guess_is_not_left_to_a_worker_that_was_killed_before_its_first_parameter():
    study = optuna.create_study(sampler=IMDESampler(seed=0, prior=(guess := {"x0": 1, "x1": 2})))
    study.ask()
    study.optimize(bowl, 3)
    assert [trial.params for trial in study.trials].count(guess) == 1
