import os
import threading
import time
from time import monotonic

import joblib
import numpy as np
import optuna
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import FitFailedWarning

from optuna_de import IMDESampler
from tests.search.probes import ROWS, Noisy, assert_same_results, search, splits


def test_a_race_saves_fits_and_reports_those_that_ran():
    raced = search(race=True, n_trials=24, return_train_score=True).fit(ROWS)
    results = raced.cv_results_
    counts, means = results["n_folds"], results["mean_test_score"]
    assert len(Noisy.fitted) == counts.sum() < 2 / 3 * 24 * 5  # 54 to 77 over eight seeds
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


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_backend_that_returns_only_lists_changes_no_result():
    options = {"race": True, "n_trials": 8}
    with joblib.parallel_config(backend="multiprocessing"):
        assert_same_results(search(n_jobs=2, **options).fit(ROWS), search(**options).fit(ROWS))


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


def test_workers_start_no_queued_fit_after_the_timeout(clock, monkeypatch):
    clock.seconds = lambda _: 1000
    # A pool of threads cannot close while this clock stands still.
    monkeypatch.setattr(time, "monotonic", lambda: clock.now + monotonic())
    with joblib.parallel_config(backend="threading"):
        search(n_trials=10**12, n_jobs=2, timeout=24_500).fit(ROWS)
    assert 25 <= len(Noisy.fitted) <= 25 + 1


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
