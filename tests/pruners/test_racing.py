import math
import pickle

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optuna.trial import TrialState

from optuna_de import IMDESampler, RacingPruner
from optuna_de.pruners.racing import mean_gaps
from tests.search.probes import ROWS, Noisy, search

BEST = {0: 10.0, 1: 20.0, 2: 30.0, 3: 40.0}
RIVAL = {0: 9.0, 1: 19.0, 2: 29.0, 3: 35.0}  # the gaps 1, 1, 1, 5 deviate by 2


def study_of(*complete, direction="maximize"):
    sampler = optuna.samplers.RandomSampler(0)
    study = optuna.create_study(direction=direction, sampler=sampler, pruner=RacingPruner())
    for reports in complete:
        add(study, reports)
    return study


def add(study, reports, **arguments):
    arguments = {"value": np.nanmean(list(reports.values()) or [0])} | arguments
    study.add_trial(optuna.create_trial(intermediate_values=reports, **arguments))


def stops(study, reports):
    trial = study.ask()
    for step, value in reports.items():
        trial.report(value, step)
    return trial.should_prune()


@pytest.mark.parametrize(("direction", "sign"), [("maximize", 1), ("minimize", -1)])
@pytest.mark.parametrize(("folds", "error"), [([2], 3**0.5), ([3, 0], 1), ([1, 3, 2], 3**-0.5)])
def test_a_trial_stops_half_a_standard_error_behind_the_leader(direction, sign, folds, error):
    signed = [{k: sign * v for k, v in each.items()} for each in (RIVAL, BEST, BEST)]
    study = study_of(*signed, direction=direction)  # a repeat says nothing of the noise
    for share in (0.49, 0.51):
        assert stops(study, {k: sign * (BEST[k] - share * error) for k in folds}) == (share > 0.5)


def test_one_of_many_folds_stops_only_a_far_worse_trial():
    study = study_of(dict(enumerate([-1.0, 1.0] * 25)))  # the first standard error is 1
    assert (stops(study, {0: -1 - 4.95}), stops(study, {0: -1 - 5.05})) == (False, True)


def test_nothing_stops_without_a_comparison_or_after_the_last_fold():
    assert not stops(study_of(), {0: -99})
    assert not stops(study_of({}), {0: -99})
    assert not stops(study_of({0: 1.0}), {0: -99})
    study = study_of(RIVAL, BEST)
    assert not any(stops(study, each) for each in ({}, {7: -99}, dict.fromkeys(BEST, -99)))


@given(st.permutations(range(4)), st.lists(st.integers(-4, 4), min_size=4, max_size=4))
def test_the_order_of_the_reports_does_not_matter(order, gaps):
    shuffled = study_of(*({k: each[k] for k in order} for each in (RIVAL, BEST)))
    reports = {k: BEST[k] - gaps[k] for k in order[:3]}
    assert stops(shuffled, reports) == stops(study_of(RIVAL, BEST), dict(sorted(reports.items())))


def test_a_nan_stops_a_trial_only_where_the_leader_has_a_score():
    assert stops(study_of(BEST), {0: 99, 1: math.nan})
    undefined = study_of(RIVAL | {4: math.nan}, BEST | {4: math.nan})
    assert not stops(undefined, {4: math.nan, 0: 10})
    assert stops(undefined, {4: math.nan, 0: 5})


def test_only_a_feasible_trial_with_every_fold_leads():
    study, better = study_of(RIVAL, BEST), {k: v + 50 for k, v in BEST.items()}
    add(study, better, system_attrs={"constraints": [1.0]})
    add(study, {0: 60.0, 1: 70.0})  # it returned early
    add(study, better, state=TrialState.PRUNED)
    add(study, better, value=-math.inf)
    assert not stops(study, {0: 10})
    add(study, better, system_attrs={"constraints": [0.0]})
    assert stops(study, {0: 10})


def test_a_value_that_is_not_the_mean_must_follow_it_in_three_trials():
    study = study_of()
    for gap in range(3):
        assert not stops(study, {0: -99})
        add(study, {k: v - gap for k, v in BEST.items()}, value=100 - 4 * gap)
    assert (stops(study, {0: -99}), stops(study, {0: 11})) == (True, False)


def test_accuracies_beside_a_returned_error_stop_nothing():
    study = study_of(direction="minimize")
    for accuracy in (0.7, 0.9, 0.8):
        assert not stops(study, {0: 0.99})
        add(study, dict.fromkeys(range(3), accuracy), value=1 - accuracy)
    with pytest.warns(UserWarning, match="run against"):
        assert not stops(study, {0: 0.99})


def test_stopped_trials_are_estimated_by_their_mean_gaps():
    scores, leader = np.array([39, 27, 11, math.nan]), np.array([40.0, 30, 10, 20])
    np.testing.assert_array_equal(mean_gaps(scores, leader, [2, 1, 1]), [-2, 1, math.nan])


def objective(trial):
    model, scores = Noisy(trial.suggest_float("a", 0, 10)), []
    for fold in np.roll(range(5), -trial.number).tolist():
        scores.append(model.score(ROWS[2 * fold :]))
        trial.report(scores[-1], fold)
        if trial.should_prune():
            raise optuna.TrialPruned
    return np.mean(scores)


def test_it_stops_what_a_searchs_race_stops_also_after_a_resume():
    results = search(race=True, n_trials=20).fit(ROWS).cv_results_
    storage = optuna.storages.InMemoryStorage()
    for params in results["params"]:
        pruner = pickle.loads(pickle.dumps(RacingPruner()))
        options = {"study_name": "s", "direction": "maximize", "load_if_exists": True}
        study = optuna.create_study(storage=storage, pruner=pruner, **options)
        study.enqueue_trial(params)
        study.optimize(objective, 1)
    assert [len(t.intermediate_values) for t in study.trials] == results["n_folds"].tolist()


@pytest.mark.parametrize("kind", [IMDESampler, optuna.samplers.TPESampler])
def test_it_serves_workers_under_any_sampler(kind):
    study = optuna.create_study(direction="maximize", sampler=kind(), pruner=RacingPruner())
    study.optimize(objective, 15, n_jobs=3)
    study.enqueue_trial({"a": 30})
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(objective, 1)
    assert (study.trials[-1].state, len(study.trials[-1].intermediate_values)) == (
        TrialState.PRUNED,
        1,
    )
    assert len(study.best_trial.intermediate_values) == 5
