"""A failure may be chance, and so writes nothing off."""

import math

import optuna
import pytest

from optuna_de import IMDESampler
from tests.samplers.objectives import bowl, configurations, run

pytestmark = pytest.mark.filterwarnings("ignore:The value nan")


def failing_once(objective, is_struck):
    struck = []

    def wrapped(trial):
        value = objective(trial)
        if is_struck(trial.params) and not struck:
            struck.append(trial.number)
            return math.nan
        return value

    return wrapped


@pytest.mark.parametrize("side", [3, 15])
def test_the_best_setting_is_run_again_whether_or_not_the_grid_is_used_up(side):
    def distance(trial):
        return sum((trial.suggest_int(name, 0, side) - 2) ** 2 for name in "ab")

    objective = failing_once(distance, lambda params: params == {"a": 2, "b": 2})
    assert run(IMDESampler(seed=0), objective, 50).best_value == 0


def branches(trial):
    kind = trial.suggest_categorical("kind", ["forest", "linear", "net"])
    return bowl(trial) + (trial.suggest_float("drop", 0, 1) if kind == "net" else 30)


@pytest.mark.parametrize("seed", range(3))
def test_a_branch_whose_first_trial_failed_is_tried_again(seed):
    objective = failing_once(branches, lambda params: params["kind"] == "net")
    assert run(IMDESampler(seed=seed), objective, 25).best_params["kind"] == "net"


def test_a_choice_that_always_fails_costs_few_trials_and_resuming_is_exact():
    def objective(trial):
        value = branches(trial)
        return math.nan if trial.params["kind"] == "linear" else value

    whole, pieces = run(IMDESampler(seed=0), objective, 60), optuna.create_study()
    assert 2 <= sum(trial.params["kind"] == "linear" for trial in whole.trials) < 10  # 20 at random
    for _ in range(12):
        pieces.sampler = IMDESampler(seed=0)
        pieces.optimize(objective, 5)
    assert configurations(pieces) == configurations(whole)
