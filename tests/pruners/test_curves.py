"""`CurvePruner` stops what cannot win, and nothing that can."""

import math
import pickle

import numpy as np
import optuna
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optuna_de import CurvePruner, IMDESampler
from optuna_de.pruners.curves import Curve, Extrapolation

pytestmark = pytest.mark.quick


def falling(floor, steps=range(20), speed=0.5):
    return {step: floor + math.exp(-speed * step) for step in steps}


def last(reports):
    return reports[max(reports)]


def best(reports):
    return min(reports.values())


def study_of(*curves, returned=last, direction="minimize", **options):
    study = optuna.create_study(pruner=CurvePruner(), direction=direction, **options)
    for reports in curves:
        study.add_trial(optuna.create_trial(value=returned(reports), intermediate_values=reports))
    return study


def stop(study, reports):
    """The step at which a trial with these reports is pruned, if any."""
    trial = study.ask()
    for step, value in reports.items():
        trial.report(value, step)
        if trial.should_prune():
            return step
    return None


LEADERS = falling(0.1), falling(0.2), falling(0.3)


def test_the_bound_is_the_larger_of_the_leaders_gain_and_a_part_of_the_own_pace():
    study = study_of({0: 5, 1: 4, 9: 1}, {0: 5, 1: 3, 9: 2})
    # From step 1 the best trial gained 3, and ended at 1.
    assert stop(study, {0: 4.1, 1: 4.1}) == 1
    assert stop(study, {0: 3.9, 1: 3.9}) is None
    # A pace of 2 for 8 more steps is credited with 0.4 of 16.
    assert stop(study, {0: 9.5, 1: 7.5}) == 1
    assert stop(study, {0: 9.3, 1: 7.3}) is None


@pytest.mark.parametrize("unit", [1, 1e-9, -100])
def test_a_slow_starter_survives_and_a_poor_trial_stops_in_any_unit_and_direction(unit):
    def scaled(reports):
        return {step: unit * value for step, value in reports.items()}

    study = study_of(*map(scaled, LEADERS), direction="minimize" if unit > 0 else "maximize")
    assert stop(study, scaled({step: 2 * 0.84**step for step in range(20)})) is None
    assert stop(study, scaled(falling(1.0))) <= 5


def test_nothing_stops_without_a_complete_trial_or_where_a_training_ends():
    assert stop(study_of(), falling(9)) is None
    assert stop(study_of(*LEADERS), falling(0.1) | {18: 0.1, 19: 9}) is None
    assert stop(study_of(*LEADERS), {18: 9, 19: 9}) is None


def test_steps_need_not_be_those_of_other_trials():
    study = study_of(falling(0.1, [2, 5, 11, 30]), falling(0.2, [3, 4, 30]))
    assert stop(study, falling(0.05, [0, 1, 7, 8, 23, 29])) is None
    assert stop(study, falling(2.0, [0, 1, 7, 8, 23, 29])) in (7, 8)


def test_a_trial_may_run_longer_than_those_that_stopped_early():
    study = study_of(falling(0.5, range(12)), falling(0.6, range(9)))
    assert stop(study, {step: 0.3 + 0.6 * 0.95**step for step in range(60)}) is None
    assert stop(study, dict.fromkeys(range(60), 1.5)) == 1


def test_a_trial_that_overfits_is_stopped_only_if_its_last_report_is_returned():
    def overfitting(floor):
        return {step: value + 0.02 * step for step, value in falling(floor).items()}

    worsening = {step: value + 0.2 * max(step - 9, 0) for step, value in falling(0).items()}
    assert 10 < stop(study_of(overfitting(0.1), overfitting(0.2)), worsening) < 19
    assert stop(study_of(overfitting(0.1), overfitting(0.2), returned=best), worsening) is None
    assert stop(study_of(*LEADERS), worsening) is None  # which of the two is not known yet


@pytest.mark.parametrize(
    ("returned", "direction"),
    [(lambda r: 1000 * last(r), "minimize"), (lambda r: 1 / (1 + last(r)), "maximize")],
    ids=["another unit", "an accuracy beside a loss"],
)
def test_the_returned_value_may_be_another_metric(returned, direction):
    study = study_of(*LEADERS, returned=returned, direction=direction)
    assert stop(study, falling(0.05)) is None
    assert stop(study, falling(1.0)) <= 5
    assert stop(study_of(*LEADERS[:2], returned=returned, direction=direction), falling(1)) is None


def test_reports_that_rank_the_leaders_wrongly_get_that_much_room():
    values = iter([1, 2, 3, 4])
    study = study_of(*map(falling, [0.4, 0.1, 0.5, 0.6]), returned=lambda _: next(values))
    assert stop(study, falling(0.39)) is None
    assert stop(study, falling(0.7)) is not None


def test_values_that_agree_with_a_rising_loss_by_chance_do_not_stop_a_falling_one():
    values = iter([0.81, 0.80, 0.79])
    curves = map(falling, [0.6, 0.5, 0.4])
    study = study_of(*curves, returned=lambda _: next(values), direction="maximize")
    assert stop(study, falling(0.1)) is None


def test_a_broken_or_diverging_training_stops_and_one_missing_report_does_not():
    study = study_of(*LEADERS)
    assert stop(study, falling(0.05) | {3: math.nan, 8: math.inf}) is None
    assert stop(study, falling(0.05) | dict.fromkeys(range(3, 20), math.nan)) == 4
    assert stop(study, dict.fromkeys(range(20), math.nan)) == 1
    assert stop(study, {step: 1e17**step for step in range(18)}) <= 2


def test_one_missing_report_is_ignored_though_the_leaders_reported_more_often():
    sparse = falling(0.05, range(0, 20, 4))
    assert stop(study_of(*LEADERS), sparse | {8: math.nan}) is None
    assert stop(study_of(*LEADERS), sparse | {8: math.nan, 12: math.nan}) == 12


def test_steps_at_which_no_trial_has_a_score_do_not_count_as_broken():
    def sparse(floor):
        return {step: math.nan if step % 5 < 4 else v for step, v in falling(floor).items()}

    assert stop(study_of(sparse(0.1), sparse(0.2)), sparse(0.05)) is None


def test_noise_in_a_thousand_reports_does_not_stop_a_better_trial():
    rng = np.random.default_rng(0)

    def noisy(floor):
        curve = falling(floor, range(1000), speed=0.005)
        return {step: value + rng.normal(0, 0.05) for step, value in curve.items()}

    study = study_of(noisy(0.3), noisy(0.5))
    assert stop(study, noisy(0.2)) is None
    assert stop(study, noisy(1.0)) < 500


def test_an_infeasible_trial_is_no_leader():
    study = study_of(*LEADERS)
    cheat = {"intermediate_values": falling(-5), "system_attrs": {"constraints": [1.0]}}
    study.add_trial(optuna.create_trial(value=last(falling(-5)), **cheat))
    assert stop(study, falling(0.05)) is None


def test_one_pruner_serves_two_studies_and_its_pickle_holds_neither():
    low, high = study_of(falling(0), study_name="a"), study_of(falling(9), study_name="a")
    high.pruner = low.pruner
    assert (stop(low, falling(5)) is None, stop(high, falling(5)) is None) == (False, True)
    assert pickle.dumps(low.pruner) == pickle.dumps(CurvePruner())


_reports = st.dictionaries(st.integers(0, 12), st.floats(), max_size=6)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(_reports, st.floats(allow_nan=False)), max_size=5), _reports)
def test_no_reports_overflow_or_stop_a_trial_at_its_first(complete, reports):
    values = iter(value for _, value in complete)
    study = study_of(*(curve for curve, _ in complete), returned=lambda _: next(values))
    finite = {step: value for step, value in sorted(reports.items()) if math.isfinite(value)}
    assert stop(study, finite) in (None, *list(finite)[1:])


def objective(trial):
    reports = falling(trial.suggest_float("x", 0, 2), range(8), speed=1)
    for step, value in reports.items():
        trial.report(value, step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return last(reports)


def test_a_resumed_study_stops_the_same_trials(tmp_path):
    def run(storage, points):
        study = study_of(storage=storage, study_name="a", load_if_exists=True)
        for x in points:
            study.enqueue_trial({"x": x})
        study.optimize(objective, len(points))
        return [trial.last_step for trial in study.trials]

    points, url = [1.0, 0.5, 1.9, 0.6, 0.1, 0.3], f"sqlite:///{tmp_path / 'study.db'}"
    run(url, points[:3])
    assert run(url, points[3:]) == run(None, points) != [7] * 6


@pytest.mark.parametrize("sampler", [IMDESampler, optuna.samplers.TPESampler])
def test_workers_save_steps_and_complete_the_best_trial(sampler):
    study = study_of(sampler=sampler(seed=0))
    study.optimize(objective, 24, n_jobs=3)
    assert study.best_params["x"] == min(trial.params["x"] for trial in study.trials)
    assert sum(len(trial.intermediate_values) for trial in study.trials) < 24 * 8


def finals(complete, returned, *stopped):
    curves = [Curve.of(reports, 1.0) for reports in (*complete, *stopped)]
    values = np.array([returned(reports) for reports in complete])
    return Extrapolation(curves[: len(complete)], values).finals(curves[len(complete) :])


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("unit", [1, 1000])
def test_a_pruned_curve_ends_in_the_unit_of_the_returned_value(unit, count):
    stopped = falling(0.7, range(3)), falling(2.0, range(1))
    ends = finals(LEADERS[:count], lambda reports: unit * last(reports), *stopped)
    assert ends == pytest.approx([unit * last(falling(0.7)), unit * last(falling(2.0))])


def test_a_pruned_curve_goes_on_as_the_complete_ones_nearest_to_it_did():
    complete = [*LEADERS, *(dict.fromkeys(range(20), level) for level in (4.8, 5.0, 5.1))]
    assert finals(complete, last, {0: 5.2}, {0: 1.5}) == pytest.approx([5.2, 0.5], abs=1e-3)


def test_folds_count_alike_whatever_their_order():
    def mean(reports):
        return sum(reports.values()) / len(reports)

    complete = [{0: 1 + gap, 1: 5 + gap, 2: 3.5 + gap} for gap in (0, 1)]
    ends = finals(complete, mean, {1: 7}, {2: 4.5, 0: 4})
    assert ends == pytest.approx([mean(complete[0]) + 2] * 2)
