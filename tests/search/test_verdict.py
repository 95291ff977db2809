import pickle

import numpy as np
import pytest
from optuna.samplers import RandomSampler
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsClassifier

from optuna_de import DESearchCV, summarize

ROWS = np.arange(50.0)[:, None]


class Peak(BaseEstimator):
    """Best at a=3. Folds differ far more in hardness than settings do."""

    def __init__(self, a=8.0, b=0.5, kind="x", height=1.0):
        self.a, self.b, self.kind, self.height = a, b, kind, height

    def fit(self, X, y=None):
        return self

    def score(self, X, y=None):
        luck = np.random.default_rng([int(X[0, 0]), int(self.a * 1e9)]).normal(0, 1e-3)
        return X[0, 0] - self.height * ((self.a - 3) ** 2 / 50 + (self.kind != "x")) + luck


def search(estimator=None, space=None, **options):
    space = space or {"a": stats.uniform(0, 10), "b": stats.beta(2, 2)}
    options = {"n_trials": 24, "random_state": 0} | options
    return DESearchCV(estimator or Peak(), space, **options).fit(ROWS)


@pytest.mark.parametrize("race", [False, True])
def test_paired_folds_show_a_gain_that_their_hardness_would_hide(race):
    fitted = pickle.loads(pickle.dumps(search(race=race)))
    found = summarize(fitted)
    assert found.best_trial.number == fitted.best_index_
    assert found.interval[0] < 10 < found.expected_value <= fitted.best_score_
    assert list(found.importances) == ["a", "b"]
    assert f"a={fitted.best_params_['a']:.6g}, b={fitted.best_params_['b']:.6g}" in str(found)
    assert "It beats the untuned model" in str(found)
    assert fitted.paired_folds().gain() == pytest.approx((0.5,) * 3, abs=0.02)


def test_a_lucky_winner_is_within_chance_of_the_untuned_model():
    found = summarize(fitted := search(Peak(height=0)))
    assert "is within chance of the untuned model" in str(found)
    assert found.expected_value < fitted.best_score_
    assert found.noise == pytest.approx(1e-3 / 5**0.5, rel=0.6)


def test_the_report_says_what_stands_in_for_the_untuned_model():
    narrow = summarize(search(space={"a": stats.uniform(4, 2), "b": [0.1, 0.5, 0.9]}))
    assert "untuned model (moved into the space: a=6)" in str(narrow)
    assert narrow.at_bounds == {"a": "low"}
    assert "not compared" in str(summarize(search(algorithm=RandomSampler(0), n_trials=3)))
    whole = str(summarize(search(space={"a": [8.0, 9.0]})))
    assert ("gained nothing" in whole, "Every setting" in whole) == (True, True)


def test_branches_several_metrics_a_single_split_and_no_fit():
    space = [{"kind": [kind], "a": stats.uniform(2, 6)} for kind in "xy"]
    scoring = {"first": Peak.score, "second": lambda *given: -Peak.score(*given)}
    found = summarize(search(space=space, scoring=scoring, refit=False))
    assert (list(found.importances), found.best_trial.params["space"]) == (["kind", "a"], 0)
    single = search(cv=[(np.arange(5), np.arange(5, 9))], n_trials=3)
    assert summarize(single).expected_value == single.best_score_
    with pytest.raises(NotFittedError):
        summarize(DESearchCV(Peak(), space))


def test_a_search_stops_on_convergence_and_stays_stopped(tmp_path):
    options = {"n_trials": 200, "stop_on_convergence": True, "storage": tmp_path / "s.log", "cv": 2}
    first, again = search(**options), search(**options)
    assert 30 < len(first.study_.trials) == len(again.study_.trials) < 100
    assert first.best_params_["a"] == pytest.approx(3, abs=0.5)
    assert summarize(again).converged


@pytest.mark.parametrize(
    ("scoring", "best"),
    [(None, 1), ("neg_brier_score", 0), (["accuracy"], 1), ({"hits": "accuracy"}, 1)],
)
def test_the_interval_ends_at_the_best_score_that_there_can_be(scoring, best):
    labels = (ROWS[:, 0] >= 25).astype(int)
    fitted = DESearchCV(
        KNeighborsClassifier(), {"n_neighbors": [1, 3]}, scoring=scoring, refit=False
    )
    found = summarize(fitted.fit(ROWS, labels))
    assert found.interval[0] < found.expected_value < found.interval[1] == best
