"""What each kind of trial tells the models, against values computed by hand."""

import math

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState

from optuna_de.samplers.tuning.observations import Observer
from tests.samplers.objectives import history_of

INF, NAN = math.inf, math.nan


def complete(value, reports=(), **more):
    return {"value": value, "intermediate_values": dict(enumerate(reports)), **more}


def pruned(reports=(), **more):
    steps = reports if isinstance(reports, dict) else dict(enumerate(reports))
    return {"state": TrialState.PRUNED, "intermediate_values": steps, **more}


def failed(**more):
    return {"state": TrialState.FAIL, **more}


def observed(*trials, direction="minimize"):
    study, space = optuna.create_study(direction=direction), {"x": FloatDistribution(0, 1000)}
    for number, trial in enumerate(trials):
        study.add_trial(
            optuna.create_trial(**{"params": {"x": number}} | trial, distributions=space)
        )
    history = history_of(study)
    rows = history.rows_after(0)
    observer = Observer(history)
    observer.add(rows)
    return observer.observations(observer.rows)


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_pruned_trial_goes_on_as_the_complete_ones_did_in_the_returned_unit(unit):
    """From the first epoch those gained 4, 5 and 9, and from the second 1, 2 and 2."""
    best = [complete(c[-1] * unit, c) for c in ([5, 2, 1], [7, 4, 2], [12, 5, 3])]
    seen = observed(*best, pruned([9]), pruned([99, 8]), pruned([99, 99, 7]))
    assert seen.values / unit == pytest.approx([1, 2, 3, 9 - 5, 8 - 2, 7])
    assert not seen.has_penalties()


def test_the_direction_and_steps_that_no_other_trial_reported():
    best = {"value": 90, "intermediate_values": {0: 50, 10: 90}}
    seen = observed(best, pruned({5: 40}), pruned({20: 70}), direction="maximize")
    assert seen.values.tolist() == [-90, -(40 + 20), -70]


def test_folds_are_averaged_in_any_order():
    """The best trial's folds are 3 below, 1 below and 4 above its mean."""
    seen = observed(complete(10, [7, 9, 14]), pruned({2: 20, 0: 9}))
    assert seen.values.tolist() == [10, (16 + 12) / 2]


def test_a_pruned_trial_never_looks_better_than_the_best():
    assert observed(complete(1, [9, 1]), complete(2, [8, 2]), pruned([0])).values[2] > 1


def test_without_a_complete_trial_the_furthest_shows_the_way():
    assert observed(pruned([9]), pruned([6, 4, 3]), pruned([8, 7])).values.tolist() == [6, 3, 6]


def test_what_gives_no_value_and_no_violation_is_a_failure():
    held = {"constraints": {"c": -1.0}}
    seen = observed(pruned(), pruned([1, NAN]), complete(INF), failed(), failed(**held))
    assert seen.values.tolist() == seen.penalties.tolist() == [INF] * 5


def test_a_violation_counts_however_its_trial_ended():
    """A margin's unit is the median size of its constraint, here 2."""
    ends = [complete(7), complete(INF), pruned(), failed(), complete(5)]
    seen = observed(
        *(e | {"constraints": {"c": m}} for e, m in zip(ends, [1, 2, 4, 6, -1], strict=True))
    )
    assert seen.margins[:, 0].tolist() == [0.5, 1, 2, 3, -0.5]
    assert seen.penalties.tolist() == [0.5, 1, 2, 3, 0]
    assert seen.values.tolist() == [7, INF, INF, INF, 5]


def test_each_violated_constraint_has_a_margin_in_its_own_unit():
    stated = [(1e9, -1e-9), (-1e9, 3e-9), (-2e9, -1e-9)]
    seen = observed(*(complete(0, constraints={"a": a, "b": b, "idle": -1e-3}) for a, b in stated))
    assert pytest.approx(np.array([[1, -1, -2], [-1, 3, -1]])) == seen.margins.T
    assert seen.penalties == pytest.approx([1, 3, 0])


def test_replicates_give_their_mean():
    again = {"params": {"x": 500}}
    seen = observed(complete(1, **again), complete(9), failed(**again), complete(4, **again))
    assert dict(zip(seen.points[:, 0].tolist(), seen.values, strict=True)) == {0.001: 9, 0.5: 2.5}


def test_replicates_do_not_crowd_out_other_settings():
    values = np.random.default_rng(0).random(600)
    seen = observed(*(complete(v, params={"x": n // 6}) for n, v in enumerate(values)))
    assert seen.values == pytest.approx(values.reshape(100, 6).mean(axis=1))
