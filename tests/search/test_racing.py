import threading

import joblib
import numpy as np
import optuna
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from optuna.distributions import FloatDistribution, IntDistribution
from scipy import stats
from sklearn.exceptions import FitFailedWarning
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from optuna_de import IMDESampler
from optuna_de.search.racing import _MARGIN as MARGIN
from optuna_de.search.racing import Race
from optuna_de.search.space import SearchSpace
from tests.search.probes import ROWS, Noisy, assert_same_results, search, splits


def test_the_rule_by_hand():
    race, order = Race(4), [2, 3, 0, 1]
    assert race.stop_after(np.array([-99.0, np.nan]), order) is None
    race.enter(0, np.array([9.0, 19.0, 29.0, 35.0]), range(4))
    best = np.array([30.0, 40.0, 10.0, 20.0])
    race.enter(1, best, order)
    race.enter(2, np.array([99.0]), order)
    race.enter(3, best, order)  # a tie says nothing of the noise
    assert race.leader == 1
    # The gaps 1, 1, 1, 5 deviate by 2, so the standard errors are √3, 1 and 1/√3.
    for count, error in enumerate([3**0.5, 1, 3**-0.5], 1):
        assert race.stop_after(best - MARGIN * error * 1.01, order) == count
    assert race.stop_after(best - MARGIN * 3**-0.5 * 0.99, order) is None
    assert race.stop_after(np.array([31.0, np.nan]), order) == 2
    assert race.estimate(np.array([27.0, 39.0]), order) == 23


def test_one_of_many_folds_stops_only_a_far_worse_candidate():
    race, best = Race(50), np.tile([-1.0, 1.0], 25)  # the first standard error is 1
    race.enter(0, best, range(50))
    assert race.stop_after(best[:1] - 9.9 * MARGIN, range(50)) is None
    assert race.stop_after(best[:1] - 10.1 * MARGIN, range(50)) == 1


def test_a_race_saves_fits_and_reports_those_that_ran():
    raced = search(race=True, n_trials=24, return_train_score=True).fit(ROWS)
    results = raced.cv_results_
    counts, means = results["n_folds"], results["mean_test_score"]
    assert len(Noisy.fitted) == counts.sum() < 0.6 * 24 * 5
    turns = (np.arange(5) - np.arange(24)[:, None]) % 5  # candidate i starts on fold i
    for name in ("test_score", "train_score"):
        assert_array_equal(np.isnan(splits(results, name)), turns >= counts[:, None])
    is_whole, ranks = counts == 5, results["rank_test_score"]
    assert sorted(ranks[is_whole]) == list(range(1, is_whole.sum() + 1))
    assert_array_equal(ranks[~is_whole].argsort(), (-means[~is_whole]).argsort())
    assert raced.best_index_ == means.argmax() == raced.study_.best_trial.number
    assert is_whole[raced.best_index_]
    assert raced.best_params_["a"] == pytest.approx(3, abs=0.5)
    assert_allclose([trial.value for trial in raced.study_.trials], means)
    assert_allclose([trial.user_attrs["mean_test_score"] for trial in raced.study_.trials], means)
    assert_allclose(results["std_test_score"], np.nanstd(splits(results), axis=1))
    # The folds differ by up to 2, which the estimate of a stopped candidate allows for.
    assert_allclose(means, -((results["param_a"].data - 3) ** 2) - 1, atol=0.9)


def test_no_metric_and_no_refit_makes_a_stopped_candidate_the_best():
    scoring = {"main": lambda model, X: model.score(X), "size": lambda model, X: model.a}
    raced = search(race=True, scoring=scoring, refit=lambda r: r["mean_test_size"].argmax())
    results = raced.fit(ROWS).cv_results_
    is_whole = results["n_folds"] == 5
    assert not is_whole[results["param_a"].argmax()]
    assert raced.best_params_["a"] == results["param_a"][is_whole].max()
    assert raced.best_index_ == results["rank_test_size"].argmin()


@pytest.mark.filterwarnings("ignore:One or more of the")
@pytest.mark.parametrize("error_score", [np.nan, 99])
def test_a_failed_fit_ends_its_candidate(error_score):
    with pytest.warns(FitFailedWarning):
        raced = search(estimator=Noisy(a=2, limit=6), race=True, error_score=error_score).fit(ROWS)
    failed = raced.cv_results_["param_a"] > 6
    assert set(raced.cv_results_["n_folds"][failed]) == {1}
    assert_array_equal(raced.cv_results_["mean_test_score"][failed], error_score)
    assert not failed[raced.best_index_]
    errors = {trial.user_attrs.get("error") for trial in raced.study_.trials}
    assert errors == {None, "OverflowError: a is too large"}


@pytest.mark.parametrize("jobs", [2, 7, 30])
def test_workers_change_no_result(jobs):
    with joblib.parallel_config(backend="threading"):
        assert_same_results(search(race=True, n_jobs=jobs).fit(ROWS), search(race=True).fit(ROWS))


def test_every_worker_has_a_fit_even_with_fewer_candidates():
    together, counter = threading.Barrier(8, timeout=60), iter(range(8))
    Noisy.on_fit = lambda _: next(counter, None) is None or together.wait()
    with joblib.parallel_config(backend="threading"):
        search(race=True, n_trials=4, n_jobs=8, error_score="raise").fit(ROWS)
    assert not together.broken


def test_the_error_of_a_needless_fit_is_not_raised():
    def scoring(model, X):
        if model.a == 9 and X[0, 0] != 2:
            raise ZeroDivisionError
        return model.score(X)

    options = {"scoring": scoring, "error_score": "raise", "n_jobs": 10}
    with joblib.parallel_config(backend="threading"):
        raced = search({"a": [3, 9]}, Noisy(a=3), race=True, **options).fit(ROWS)
        assert raced.cv_results_["n_folds"].tolist() == [5, 1]
        with pytest.raises(ZeroDivisionError):
            search({"a": [3, 9]}, **options).fit(ROWS)


@pytest.mark.parametrize("option", ["race", "cost_aware"])
def test_the_estimators_own_settings_come_first(option):
    def first(**options):
        found = search(estimator=Noisy(a=7.5), n_trials=2, **options).fit(ROWS)
        return found.cv_results_["param_a"][0]

    own = IMDESampler(seed=0)
    assert first() == first(algorithm=own, **{option: True}) == 7.5 != first(algorithm=own)


@pytest.mark.parametrize(
    ("values", "own", "encoded"),
    [
        (FloatDistribution(1e-4, 1, log=True), 0.0, {"b": 1e-4}),
        (IntDistribution(2, 20, step=3), 9, {"b": 8}),
        (stats.norm(4, 1), 4, {"b (quantile)": 0.5}),
        ([0.5, 1, 1.0, 8], 1.0, {"b (index)": 2}),
        ([np.inf, 1, 5], np.inf, {"b (index)": 2}),
        ([0, False, None], False, {"b (index)": 1}),
        ([0.01, 0.1, 1, 10], 0.5, {"b (index)": 2}),
        ([1, 10], 10.0, {"b": 10}),
        (["x", None], None, {"b": None}),
        ([(3,), (3, 4)], (3, 4), {"b (index)": 1}),
        ([MinMaxScaler(), StandardScaler()], StandardScaler(), {"b (index)": 1}),
        (stats.uniform(), "scale", {}),
        (["x", "y"], "z", {}),
    ],
)
def test_own_settings_in_every_kind_of_space(values, own, encoded):
    space = SearchSpace({"a": stats.uniform(0, 10), "b": values})
    assert space.nearest_to({"a": 2, "b": own}) == {"a": 2.0} | encoded


@pytest.mark.parametrize(
    ("name", "values", "own", "start"),
    [
        ("max_depth", stats.randint(1, 13), -1, 12),
        ("tree__max_depth", [2, 4, 8], None, 8),
        ("max_depth", [-1, 4, 8], -1, -1),
        ("max_depth", [3, None, 5], -1, None),
        ("max_features", [1, 2, 3, 4], 1.0, 4),
        ("max_features", stats.randint(1, 17), "sqrt", 4),
        ("max_features", stats.uniform(0.1, 0.9), "sqrt", 0.25),
        ("max_features", stats.uniform(0.1, 0.9), 8, 0.5),
        ("max_features", ["log2", "sqrt", 0.25], "sqrt", "sqrt"),
        ("gamma", stats.loguniform(1e-4, 1), "scale", 1 / 64),
        ("svm__gamma", stats.loguniform(1e-4, 1), "scale", 1 / 16),
    ],
)
def test_special_values_count_as_the_numbers_that_they_mean(name, values, own, start):
    space, X = SearchSpace({"a": [1, 2], name: values}), np.tile([[-2], [2]], 16)
    assert space.decode(space.nearest_to({"a": 1, name: own}, X))[name] == start


def test_own_settings_choose_their_dict_and_need_one_value_inside():
    own = Pipeline([("model", Noisy(a=2, b="y"))]).get_params()
    dicts = [{"model__a": [1, 2], "model__b": [b]} for b in "xy"]
    assert SearchSpace(dicts).nearest_to(own) == {"space": 1, "1/model__a": 2, "1/model__b": "y"}
    dicts = [{"model__a": [2], "model__b": ["x"]}, {"model__a": range(5, 9), "model__b": ["y"]}]
    assert SearchSpace(dicts).nearest_to(own)["space"] == 1
    assert SearchSpace({"model__a": range(5, 9)}).nearest_to(own) == {}


def test_a_stopped_candidate_costs_what_all_its_folds_would(clock):
    clock.seconds = lambda estimator: estimator.a
    raced = search(race=True).fit(ROWS)
    costs = [trial.user_attrs["cost"] for trial in raced.study_.trials]
    assert_allclose(costs, 5 * raced.cv_results_["param_a"])
    assert_allclose(raced.cv_results_["mean_fit_time"], raced.cv_results_["param_a"])


@pytest.mark.parametrize("algorithm", ["imde", IMDESampler()], ids=["name", "sampler"])
def test_cost_awareness_spends_less_on_what_gains_nothing(clock, algorithm):
    clock.seconds = lambda estimator: estimator.b
    space, spent = {"a": stats.uniform(0, 10), "b": stats.loguniform(1, 1000)}, []
    for cost_aware in (False, True):
        fitted = search(space, n_trials=24, cv=2, algorithm=algorithm, cost_aware=cost_aware)
        spent.append(stats.gmean(fitted.fit(ROWS).cv_results_["param_b"]))
    assert spent[1] < spent[0] / 2


def test_cost_awareness_needs_one_of_our_samplers():
    with pytest.raises(ValueError, match="not TPESampler"):
        search(algorithm=optuna.samplers.TPESampler(), cost_aware=True).fit(ROWS)


@pytest.mark.parametrize("race", [False, True])
@pytest.mark.parametrize("refit", [False, True])
def test_a_timeout_holds_to_one_fit(clock, race, refit):
    fitted = search(n_trials=10**12, timeout=32.5, race=race, refit=refit).fit(ROWS)
    assert clock.now == 33
    assert len(fitted.study_.trials) == len(fitted.cv_results_["params"]) >= 6
    assert np.isfinite(fitted.cv_results_["mean_test_score"]).all()


def test_a_timeout_leaves_time_to_score_a_large_batch(clock):
    class Slow(optuna.samplers.RandomSampler):
        def before_trial(self, study, trial):
            clock.now += 1

    search(algorithm=Slow(), n_trials=1000, batch_size=1000, timeout=100).fit(ROWS)
    assert (clock.now, len(Noisy.fitted)) == (100, 49)


def test_a_timeout_waits_for_one_score_but_not_for_ever(clock):
    assert len(search(timeout=0.5).fit(ROWS).study_.trials) == 1
    with pytest.raises(ValueError, match="All the 20 fits failed"):
        search(estimator=Noisy(limit=-5), n_trials=10**12, timeout=0.5).fit(ROWS)


def test_one_progress_bar_shows_the_best_score(capsys):
    fitted = search(verbose=1).fit(ROWS)
    shown = capsys.readouterr()
    assert (shown.out, shown.err.count("\n")) == ("", 1)
    assert "16/16" in shown.err
    assert f"best={fitted.best_score_:.4f}" in shown.err.rpartition("\r")[2]
