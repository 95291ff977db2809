import math
import pickle

import numpy as np
import optuna
import pytest
from optuna.samplers import RandomSampler, TPESampler

from optuna_de import IMDESampler, confirm, summarize
from optuna_de.study.optuna_api import set_constraint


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


def test_conditional_parameters_have_importances():
    def objective(trial):
        if trial.suggest_categorical("kind", ["x", None]):
            return 4 * trial.suggest_float("steep", 0, 1)
        return 1 + 0.01 * trial.suggest_float("gentle", 0, 1)

    shares = summarize(run(objective)).importances
    assert min(shares["kind"], shares["steep"]) > 0.2 > 0.05 > shares["gentle"]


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


def rugged(trial):
    a, b = floats(trial)
    return bowl(a, b) + np.random.default_rng(int(a * 1e9)).normal(0, 0.5)


@pytest.mark.parametrize("objective", [rugged, lambda t: bowl(*floats(t)) + luck(t)])
def test_without_a_repeat_the_noise_is_unknown(objective):
    found = summarize(study := run(objective, 40))
    assert (found.best_trial, found.expected_value) == (study.best_trial, study.best_value)
    assert np.isnan([*found.interval, found.noise]).all()
    assert "confirm(" in str(found)


def test_a_repeat_that_agrees_makes_a_rugged_objective_exact():
    study = run(rugged, 40)
    study.enqueue_trial(study.best_params)
    study.optimize(rugged, n_trials=1)
    found = summarize(study)
    assert (found.best_trial, found.noise) == (study.best_trial, 0)
    assert found.interval == (study.best_value, study.best_value)


@pytest.mark.filterwarnings("ignore:Fixed parameter")
def test_a_baseline_outside_the_range_is_no_repeat_of_the_bound():
    study = optuna.create_study(sampler=IMDESampler(seed=0))
    study.enqueue_trial({"trees": 1000})
    study.enqueue_trial({"trees": 300})
    study.optimize(lambda trial: 30 / trial.suggest_int("trees", 20, 300), n_trials=30)
    found = summarize(study)
    assert (found.best_trial.number, found.interval, found.noise) == (0, (0.03, 0.03), 0)


@pytest.mark.parametrize("repeated", [{"kind": "tree", "a": 0.5}, {"kind": "net", "b": 0.99}])
def test_repeats_of_another_model_or_at_chance_level_say_nothing_of_the_best(repeated):
    def objective(trial):
        if trial.suggest_categorical("kind", ["tree", "net"]) == "tree":
            return 0.2 + trial.suggest_float("a", 0, 1) / 10
        return min(trial.suggest_float("b", 0, 1) + 0.01 * luck(trial), 0.5)

    study = run(objective, 30)
    for _ in range(5):
        study.enqueue_trial(repeated)
    study.optimize(objective, n_trials=5)
    assert math.isnan(summarize(study).noise)


@pytest.mark.parametrize(("direction", "unit"), [("minimize", 1e-12), ("maximize", -1e12)])
def test_under_noise_the_luck_is_taken_out_in_any_unit(direction, unit):
    def objective(trial):
        is_diverged = trial.number % 9 == 8 and trial.number < 100
        return unit * (5 + bowl(*floats(trial)) + 0.3 * luck(trial) + 1e9 * is_diverged)

    found = confirm(study := run(objective, 100, direction=direction), objective, 3)
    true = bowl(**found.best_trial.params)
    assert true < bowl(**study.best_params)
    assert found.interval[0] < unit * (5 + true) < found.interval[1]
    assert found.interval[1] - found.interval[0] < 2 * found.noise
    assert found.noise == pytest.approx(0.3 * abs(unit), rel=0.3)
    assert f"Trial {study.best_trial.number} scored" in str(found)


def test_a_repeat_that_draws_the_same_training_again_does_not_narrow_the_interval():
    def objective(trial):
        return bowl(*floats(trial)) + 0.01 * luck(trial)

    before = confirm(study := run(objective, 25), objective, 1)
    study.add_trials([before.best_trial] * 2)
    assert summarize(study).interval == before.interval


def test_many_repeats_of_a_count_all_count():
    study = run(lambda trial: bowl(*floats(trial)), 20)
    setting = {"params": study.best_params, "distributions": study.best_trial.distributions}
    study.add_trials([optuna.create_trial(value=-(n > 2), **setting) for n in range(30)])
    assert summarize(study).expected_value == pytest.approx(-0.87, abs=0.1)


def test_the_luck_of_surviving_a_pruner_is_not_taken_for_noise():
    def objective(trial):
        value = bowl(*floats(trial)) / 10 + 0.1 * luck(trial)
        trial.report(value, 0)
        if luck(trial) > -1 and trial.number < 100:
            raise optuna.TrialPruned
        return value

    study = run(objective, 100)
    assert confirm(study, objective, 4).noise == pytest.approx(0.1, rel=0.2)


def test_a_pickle_holds_the_verdict_and_none_of_our_classes_but_its_own():
    found = summarize(run(lambda trial: bowl(*floats(trial)), 20))
    found.note = "mine"
    again = pickle.loads(stored := pickle.dumps(found))
    assert (str(again), again.importances, again.note) == (str(found), found.importances, "mine")
    assert again.best_trial == found.best_trial
    assert stored.count(b"optuna_de.") == 1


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

    found = confirm(run(objective, 80), objective, 2)
    assert 0.5 <= found.best_trial.params["a"] < 0.6
    assert all(kind in str(found) for kind in ("1 failed", "infeasible", "1 infinite", "pruned"))


def test_a_long_study_is_judged_on_a_fair_sample():
    def objective(trial):
        return bowl(*floats(trial)) + 0.3 * luck(trial)

    found = confirm(run(objective, 500), objective, 1)
    assert found.noise == pytest.approx(0.3, rel=0.2)
    assert abs(found.expected_value) < 0.12


def test_a_trial_that_a_narrower_range_has_dropped_is_not_called_lucky():
    def objective(trial):
        return trial.suggest_float("a", 0.5 * (trial.number >= 20), 1) + 0.05 * luck(trial)

    found = confirm(run(objective, 50), objective, 2)
    assert found.best_trial.params["a"] >= 0.5
    assert ("outside the present ranges" in str(found), "lucky" in str(found)) == (True, False)


@pytest.mark.parametrize("sampler", [RandomSampler, TPESampler, IMDESampler])
def test_importances_follow_the_variance(sampler):
    found = summarize(run(lambda trial: bowl(*floats(trial, "abc")[:2]), 40, sampler))
    assert found.importances["a"] > 0.8 > found.importances["b"] > 0.01 > found.importances["c"]
    assert (sum(found.importances.values()), found.at_bounds) == (pytest.approx(1), {})


def test_a_parameter_that_only_slows_the_start_did_not_matter():
    def objective(trial):
        pace, final = trial.suggest_float("pace", 0, 1), bowl(*floats(trial))
        trial.report(final + 30 * (1 - pace), 0)
        if pace < 0.4:
            raise optuna.TrialPruned
        return final

    assert summarize(run(objective, 40)).importances["pace"] < 0.02


@pytest.mark.parametrize(("trials", "noise"), [(4, 1), (20, 0), (20, 1), (100, 1)])
def test_nothing_matters_in_few_trials_equal_values_or_pure_noise(trials, noise):
    found = summarize(run(lambda trial: 0 * sum(floats(trial)) + noise * luck(trial), trials))
    assert (found.importances, found.at_bounds) == ({}, {})


@pytest.mark.parametrize(
    ("least", "most", "advice"), [(1, 1.0, {}), (1, 0.99, {}), (4, 0.8, {"n": "low", "p": "high"})]
)
def test_a_natural_limit_is_not_to_be_widened(least, most, advice):
    def objective(trial):
        return trial.suggest_int("n", least, least + 3) / 10 - trial.suggest_float("p", 0.4, most)

    assert summarize(run(objective, 30)).at_bounds == advice


def test_a_used_up_conditional_grid_has_converged():
    def objective(trial):
        return trial.suggest_int("b", 0, 2) if trial.suggest_categorical("a", [0, 1]) else 0.5

    assert not summarize(run(objective, 3, IMDESampler)).converged
    assert summarize(run(objective, 4, IMDESampler)).converged


def test_a_merged_study_and_very_many_constants():
    def objective(choices):
        return lambda t: (t.suggest_categorical("c", choices) == "a") + t.suggest_float("x", 0, 1)

    study = run(objective("abz"), 20)
    study.add_trials(run(objective("ab"), 20).trials)
    assert summarize(study).best_trial == study.best_trial
    assert summarize(
        run(lambda t: sum(t.suggest_int(f"p{i}", 1, 1) for i in range(400)), 2)
    ).converged


def test_a_parameter_has_enough_digits_to_differ_from_one():
    found = summarize(run(lambda trial: trial.suggest_categorical("decay", [0.9999997]), 1))
    assert "decay=0.9999997" in str(found)


def test_a_notebook_shows_the_page_with_names_as_text():
    found = summarize(run(lambda trial: trial.suggest_float("<b>x", 0, 1), 3))
    page = found._repr_html_()
    assert ("&lt;b&gt;x" in page, "<b>x" in page) == (True, False)
    assert pickle.loads(pickle.dumps(found))._repr_html_() is None


@pytest.mark.parametrize(("base", "unit"), [(1e6, 1e-2), (-1, 1e-7)])
def test_the_best_value_has_enough_digits_to_differ_from_the_others(base, unit):
    study = run(lambda trial: base + unit * bowl(*floats(trial)), 5)
    shown = float(str(summarize(study)).splitlines()[1].split()[2].rstrip("."))
    assert shown != base
    assert shown == pytest.approx(study.best_value, abs=unit, rel=0)
