import datetime
import json
import math
import pickle

import numpy as np
import optuna
import pytest

from optuna_de import IMDESampler
from optuna_de.samplers.plan import Plan
from optuna_de.screening.models.cost import CostModel
from tests.samplers.objectives import bowl, configurations, history_of, run


def costly(trial, unit=1.0):
    """Size helps a little, and costs a lot."""
    size = trial.suggest_float("size", 1, 1000, log=True)
    trial.set_user_attr("cost", unit * size)
    return bowl(trial) + 0.5 / size**0.2


def costs(study):
    return np.array([trial.user_attrs["cost"] for trial in study.trials])


def test_the_model_learns_a_power_law():
    genes = np.random.default_rng(0).random((30, 3))
    model = CostModel(genes, 7 * 10 ** genes[:, 1], np.zeros(3, bool))
    low, high = model.log_cost(np.array([[0.5, 0.25, 0.5], [0.5, 0.75, 0.5]]))
    assert high - low == pytest.approx(math.log(10) / 2, rel=0.1)


def test_cheap_settings_come_first_and_costly_ones_once_they_pay(make_tuning):
    aware, plain = run(make_tuning(cost_aware=True), costly, 45), run(make_tuning(), costly, 20)
    assert costs(aware)[3:20].sum() < costs(plain)[3:].sum() / 2
    assert aware.best_params["size"] > 300


def test_stated_costs_resume_exactly_in_any_unit():
    whole, pieces = run(IMDESampler(seed=0, cost_aware=True), costly, 18), optuna.create_study()
    for _ in range(6):
        pieces.sampler = pickle.loads(pickle.dumps(IMDESampler(seed=0, cost_aware=True)))
        pieces.optimize(lambda trial: costly(trial, unit=2.0**-30), 3)
    assert configurations(pieces) == configurations(whole)


def test_a_duration_stands_in_for_a_cost():
    study = optuna.create_study()
    for state, seconds, attributes in (
        ("COMPLETE", 5, {}),
        ("COMPLETE", 5, {"cost": np.float32(2)}),
        ("COMPLETE", 0, {}),
        ("PRUNED", 5, {}),
    ):
        state = optuna.trial.TrialState[state]
        trial = optuna.create_trial(state=state, value=1.0, user_attrs=attributes)
        trial.datetime_complete += datetime.timedelta(seconds=seconds)
        study.add_trial(trial)
    history = history_of(study)
    rows = history.rows_after(0)
    assert history.costs[rows] == pytest.approx([5, 2, math.nan, math.nan], nan_ok=True)


@pytest.mark.parametrize("cost", ["slow", -1, math.nan, math.inf, None, 10**400])
def test_a_cost_that_is_no_amount_is_named_and_ignored(cost):
    def objective(trial):
        trial.set_user_attr("cost", cost if trial.number % 2 else 0)
        return bowl(trial)

    with pytest.warns(UserWarning, match="finite number of 0 or more"):
        assert len(set(configurations(run(IMDESampler(cost_aware=True), objective, 14)))) == 14


def test_the_setting_is_checked_shown_and_stored():
    with pytest.raises(ValueError, match=r"cost_aware.*paper"):
        IMDESampler(cost_aware=True, preset="paper")
    with pytest.raises(TypeError, match="True or False"):
        IMDESampler(cost_aware="no")
    sampler = IMDESampler(cost_aware=True)
    assert "cost_aware=True" in repr(sampler)
    assert Plan.from_json(json.loads(json.dumps(sampler._plan.to_json()))) == sampler._plan
