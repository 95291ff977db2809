import math
import pickle

import numpy as np
import optuna
import pytest
from optuna.samplers import RandomSampler, TPESampler

from optuna_de import IMDESampler, summarize
from optuna_de.study.optuna_api import set_constraint
from optuna_de.verdict.folds import PairedFolds, Untuned
from tests.helpers import run_python


def run(objective, trials=60, sampler=RandomSampler, **options):
    study = optuna.create_study(sampler=sampler(seed=0), **options)
    study.optimize(objective, n_trials=trials, catch=(ZeroDivisionError,))
    return study


def floats(trial, names="ab"):
    return [trial.suggest_float(name, 0, 1) for name in names]


def bowl(a, b):
    return 10 * (a - 0.3) ** 2 + 2 * (b - 0.6) ** 2


def luck(trial):
    return np.random.default_rng(trial.number).normal()


@pytest.mark.parametrize("sampler", [RandomSampler, TPESampler, IMDESampler])
def test_without_noise_the_best_trial_stands(sampler):
    study = run(lambda trial: bowl(*floats(trial, "abc")[:2]), 40, sampler)
    found = summarize(study)
    assert (found.best_trial, found.noise, found.at_bounds) == (study.best_trial, 0, {})
    assert found.interval == (found.expected_value, study.best_value)
    assert found.importances["a"] > 0.7 > 0.1 > found.importances["c"]
    assert sum(found.importances.values()) == pytest.approx(1)
    assert "no noise is seen" in str(found)


@pytest.mark.parametrize(("direction", "unit"), [("minimize", 1e-12), ("maximize", -1e12)])
def test_under_noise_the_luck_is_taken_out_in_any_unit(direction, unit):
    def objective(trial):
        is_diverged = trial.number % 9 == 8
        return unit * (5 + bowl(*floats(trial)) + 0.3 * luck(trial) + 1e9 * is_diverged)

    study = run(objective, 100, direction=direction)
    found = pickle.loads(pickle.dumps(summarize(study)))
    true = bowl(**found.best_trial.params)
    assert true < bowl(**study.best_params)
    assert found.interval[0] < unit * (5 + true) < found.interval[1]
    assert found.interval[1] - found.interval[0] < 2 * found.noise
    assert found.noise == pytest.approx(0.3 * abs(unit), rel=0.3)
    assert f"Trial {study.best_trial.number} scored" in str(found)


def test_repeats_that_agree_show_that_a_rough_grid_is_exact():
    def objective(trial, noise=0.0):
        cell = trial.suggest_int("a", 0, 5), trial.suggest_int("b", 0, 5)
        return np.random.default_rng(cell).normal() + noise * luck(trial)

    exact = run(objective, 80)
    assert (summarize(exact).best_trial, summarize(exact).noise) == (exact.best_trial, 0)
    slight = summarize(run(lambda trial: objective(trial, 0.01), 80))
    assert slight.best_trial.params == exact.best_params
    assert slight.noise == pytest.approx(0.01, rel=0.5)


@pytest.mark.parametrize("sampler", [TPESampler, IMDESampler])
@pytest.mark.parametrize("noise", [0, 0.03])
def test_only_a_range_that_cuts_off_a_slope_is_too_narrow(sampler, noise):
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-4, 1e-2, log=True)
        depth, (flat, _) = trial.suggest_int("depth", 3, 7), floats(trial, ["flat", "idle"])
        return (
            (math.log10(rate) + 1) ** 2 / 4
            + depth / 4
            + flat**2 * (not noise)
            + noise * luck(trial)
        )

    study = optuna.create_study(sampler=sampler(seed=0))
    for _ in range(50):
        study.enqueue_trial({"idle": 1.0} if len(study.trials) > 15 else {})
        study.optimize(objective, n_trials=1)
    found = summarize(study)
    assert found.at_bounds == {"depth": "low", "rate": "high"}
    assert "rate above its high bound" in str(found)


def test_pruned_infeasible_and_failed_trials_are_never_picked():
    def objective(trial):
        a, b = floats(trial)
        set_constraint(trial, "a", 0.5 - a)
        trial.report(bowl(a, b) - 100 * (trial.number == 3), 0)
        if trial.number == 3 or b < 0.2:
            raise optuna.TrialPruned
        return (
            -math.inf if trial.number == 5 else bowl(a, b) + 0.1 * luck(trial) / bool(trial.number)
        )

    found = summarize(run(objective, 80))
    assert 0.5 <= found.best_trial.params["a"] < 0.6
    assert all(kind in str(found) for kind in ("1 failed", "infeasible", "1 infinite", "pruned"))


def test_conditional_parameters_have_importances():
    def objective(trial):
        if trial.suggest_categorical("kind", ["x", None]):
            return 4 * trial.suggest_float("steep", 0, 1)
        return 1 + 0.01 * trial.suggest_float("gentle", 0, 1)

    shares = summarize(run(objective)).importances
    assert min(shares["kind"], shares["steep"]) > 0.2 > 0.05 > shares["gentle"]


def test_a_long_study_is_judged_on_a_fair_sample():
    found = summarize(run(lambda trial: bowl(*floats(trial)) + 0.3 * luck(trial), 700))
    assert found.noise == pytest.approx(0.3, rel=0.15)
    assert abs(found.expected_value) < 0.08


def test_too_few_trials_or_nothing_to_tell_apart():
    few = summarize(study := run(lambda trial: bowl(*floats(trial)), 4))
    assert (few.best_trial, few.importances, few.converged) == (study.best_trial, {}, False)
    assert "too few trials" in str(few)
    assert "score alike" in str(summarize(run(lambda trial: 0 * sum(floats(trial)), 20)))
    assert summarize(run(luck, 20)).importances == {}


def test_one_setting_that_is_repeated_is_worth_its_mean():
    found = summarize(run(lambda trial: trial.number + trial.suggest_int("k", 1, 1), 3))
    assert (found.expected_value, found.noise) == (2, 1)
    assert found.interval == pytest.approx((2 - 2.92 / 3**0.5, 2 + 2.92 / 3**0.5), abs=1e-3)


def test_refusals():
    with pytest.raises(ValueError, match="one objective, and this one has 2"):
        summarize(run(floats, 2, directions=["minimize"] * 2))
    with pytest.raises(ValueError, match=r"no trial to use.*2 infeasible of 2"):
        summarize(run(lambda trial: set_constraint(trial, "size", 1.0) or 0.0, 2))
    with pytest.raises(ValueError, match="Run more trials"):
        summarize(optuna.create_study())
    with pytest.raises(TypeError, match="not list"):
        summarize([])


def test_without_scikit_learn_the_report_names_it():
    code = """
import sys
sys.modules["sklearn"] = None
import optuna, optuna_de
study = optuna.create_study(sampler=optuna.samplers.RandomSampler())
study.optimize(lambda trial: trial.suggest_float("x", 0, 1), n_trials=12)
print(optuna_de.summarize(study))
"""
    assert "pip install scikit-learn\n" in run_python(code)


def test_paired_folds_by_hand():
    scores = {0: [0.5, 0.6, 0.7], 1: [0.9, 0.7, 0.8], 2: [0.6, 0.8, 0.9]}
    scores = {number: np.array(row) for number, row in scores.items()}
    folds = PairedFolds(scores, 1, {}, {}, Untuned(scores[0], {}))
    # Trial 1 wins by its first fold alone, so on that fold trial 2 stands in.
    assert folds.fair_scores().tolist() == [0.6, 0.7, 0.8]
    reach = 2.92 * 0.1 * math.sqrt(1 / 3 + 1 / 2)
    assert folds.estimate().interval == pytest.approx((-0.7 - reach, -0.7 + reach), abs=1e-4)
    assert folds.gain() == pytest.approx((0.1, 0.1, 0.1))
    assert PairedFolds(scores, 2, {}, {}, None).fair_scores() is scores[2]


def test_roughness_is_named_as_a_doubt_and_one_repeat_settles_it():
    def objective(trial):
        a, b = floats(trial)
        return bowl(a, b) + np.random.default_rng(int(a * 1e9)).normal(0, 0.5)

    study = run(objective)
    assert summarize(study).best_trial != study.best_trial
    assert f"always scores the same, use trial {study.best_trial.number} " in str(summarize(study))
    study.enqueue_trial(study.best_params)
    study.optimize(objective, n_trials=1)
    found = summarize(study)
    assert (found.best_trial, found.noise) == (study.best_trial, 0)


@pytest.mark.parametrize(("dim", "seed"), [(2, 2), (3, 1), (5, 2)])
def test_ripples_that_are_too_fine_for_the_model_are_no_noise(dim, seed):
    def rastrigin(trial):
        x = np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(dim)]) - 1
        return float((x * x + 10 * (1 - np.cos(2 * np.pi * x))).sum())

    study = optuna.create_study(sampler=RandomSampler(seed=seed))
    study.optimize(rastrigin, n_trials=150)
    found = summarize(study)
    assert (found.best_trial, found.noise) == (study.best_trial, 0)


def test_a_setting_is_not_called_luckier_than_itself():
    study = run(lambda trial: trial.suggest_int("a", 0, 2) + 0.1 * luck(trial), 30)
    report = str(summarize(study))
    assert ("Expect" in report, "lucky" in report, "roughness" in report) == (True, False, False)


def test_nothing_matters_in_pure_noise():
    found = summarize(run(lambda trial: 0 * sum(floats(trial)) + luck(trial), 100))
    assert found.importances == {}
    assert "What mattered" not in str(found)


def test_a_trial_that_a_narrower_range_has_dropped_is_not_called_lucky():
    def objective(trial):
        return trial.suggest_float("a", 0.5 * (trial.number >= 20), 1) + 0.05 * luck(trial)

    report = str(summarize(run(objective, 80)))
    assert ("outside the present ranges" in report, "lucky" in report) == (True, False)
