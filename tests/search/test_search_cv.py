import pickle
from collections import deque

import joblib
import mlflow
import numpy as np
import optuna
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_array_equal
from optuna.distributions import FloatDistribution, IntDistribution
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    ParameterSampler,
    RandomizedSearchCV,
    cross_val_score,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from optuna_de import DESearchCV, JADESampler, MLflowTracker, autolog

X, Y = load_iris(return_X_y=True)
SVM_SPACE = {"C": stats.loguniform(1e-2, 1e2), "kernel": ["rbf", "linear"]}


class Probe(BaseEstimator):
    """Scores -(a - 3)², and fails where a is over `limit`."""

    def __init__(self, a=0.0, b=None, limit=np.inf):
        self.a, self.b, self.limit = a, b, limit

    def fit(self, X, y=None):
        if self.a > self.limit:
            raise OverflowError("a is too large")
        self.rows_ = X.sum()
        return self

    def score(self, X, y=None):
        return -((self.a - 3) ** 2)


class Rounded:
    """Has the quantiles of another distribution, which are not those of its draws."""

    def __init__(self, inner):
        self.support, self.ppf, self.inner = inner.support, inner.ppf, inner

    def rvs(self, random_state):
        return 3 * round(self.inner.rvs(random_state=random_state) / 3)


def search(estimator, space, **options):
    return DESearchCV(estimator, space, **{"n_trials": 14, "cv": 2, "random_state": 0} | options)


@parametrize_with_checks(
    [
        search(LogisticRegression(), {"tol": [1e-4, 1e-3]}, error_score="raise"),
        search(Ridge(), {"alpha": [0.5, 1.0]}, error_score="raise", race=True),
    ]
)
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_replaces_randomized_search():
    ours = search(SVC(), SVM_SPACE, return_train_score=True).fit(X, Y)
    theirs = RandomizedSearchCV(SVC(), SVM_SPACE, n_iter=2, cv=2, return_train_score=True).fit(X, Y)
    assert ours.cv_results_.keys() == theirs.cv_results_.keys() | {"generation"}
    assert ours.cv_results_["generation"].tolist() == [0] * 12 + [1] * 2
    assert_array_equal(
        [trial.value for trial in ours.study_.trials], ours.cv_results_["mean_test_score"]
    )
    assert (ours.best_params_, ours.best_score_) == (
        ours.study_.best_params,
        ours.study_.best_value,
    )
    assert ours.score(X, Y) > 0.95
    for again in (clone(ours), pickle.loads(pickle.dumps(ours)), ours):
        assert again.fit(X, Y).best_params_ == ours.study_.best_params


@pytest.mark.parametrize(
    "values",
    [
        FloatDistribution(0, 10),
        IntDistribution(0, 40),
        stats.uniform(0, 10),
        stats.expon(scale=5),
        stats.norm(0, 4),
        stats.Uniform(a=0, b=10),
        stats.randint(1, 50),
        stats.poisson(5),
        stats.rv_discrete(values=([1, 3, 70], [0.3, 0.3, 0.4])),
        range(99, 0, -3),
        np.linspace(0, 30, 61),
        [3.0, 9],
        pd.Index([9, 3, 1]),
        pd.Series([9, 3, 1], index=[5, 6, 7]),
        deque([9, 3]),
        {0: 9, 1: 3},
        stats.uniform(3, 0),
        stats.rv_discrete(values=([1, 50], [0.5, 0.5]))(2),
        Rounded(stats.uniform(0, 10)),
    ],
    ids=lambda values: type(values).__name__,
)
def test_every_kind_of_space_is_searched(values):
    assert search(Probe(), {"a": values}, n_trials=32).fit(X).best_params_["a"] == pytest.approx(
        3, abs=0.05
    )


@pytest.mark.parametrize(
    ("space", "count"),
    [
        ({}, 1),
        ([{}, {"a": [1, 2]}], 3),
        ({"b": [np.nan, 0, 1]}, 3),
        ({"b": np.eye(3), "a": stats.randint(0, 1)}, 3),
        ({"b": np.array(["2020-01-01", "2021-01-01"], dtype="M8[ns]")}, 2),
        ({"b": stats.dirichlet([1, 1])}, 14),
        ({"b": stats.uniform([0, 5], [1, 1])}, 14),
        ({"b": stats.multinomial(1, [0.5, 0.5])}, 2),
        ({"b": stats.norm}, 14),
    ],
)
def test_odd_spaces_give_the_kinds_of_value_that_randomized_search_does(space, count):
    def kinds(candidates):
        values = [np.asarray(value) for each in candidates for value in each.values()]
        return {(value.dtype.kind, value.shape) for value in values}

    ours = search(Probe(), space, race=True).fit(X).cv_results_["params"]
    assert len(set(map(repr, ours))) == len(ours) == count
    assert kinds(ours) == kinds(ParameterSampler(space, count, random_state=0))


def test_objects_and_lists_of_dicts_are_tried_once_each():
    pipeline = Pipeline([("scale", None), ("model", Probe())])
    space = [
        {"scale": [StandardScaler(), MinMaxScaler(), "passthrough"], "model__b": [(1, 2), (3,)]},
        {"model": [Probe(3)], "model__b": [0, False, None]},
    ]
    fitted = search(pipeline, space).fit(X)
    assert len(set(map(repr, fitted.cv_results_["params"]))) == len(fitted.study_.trials) == 9
    assert fitted.best_score_ == 0


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"a": 3}, r"write \[3\]"),
        ({"a": "abc"}, "needs a list"),
        ({"a": stats.loguniform}, "invalid arguments"),
        ({"a": stats.uniform(3, -1)}, "invalid arguments"),
        ({"a": []}, "is empty"),
        ([], "one or more"),
    ],
)
def test_bad_spaces(space, message):
    with pytest.raises((TypeError, ValueError), match=message):
        search(Probe(), space).fit(X)


@pytest.mark.parametrize("algorithm", ["imde", JADESampler()], ids=["name", "sampler"])
def test_no_candidate_is_scored_twice_to_measure_noise(algorithm):
    fitted = search(Probe(), {"a": stats.uniform(0, 10)}, n_trials=24, algorithm=algorithm).fit(X)
    assert len(set(fitted.cv_results_["param_a"])) == 24


def test_a_class_can_be_a_parameter():
    class Wrapper(Probe):
        def __init__(self, estimator=SVC, a=0.0):
            self.estimator, self.a, self.limit = estimator, a, np.inf

    options = {"warm_start": True, "storage": "s.log"}
    fitted = search(Wrapper(), {"estimator": [Ridge, SVC], "a": [0, 3]}, **options).fit(X)
    assert fitted.cv_results_["params"][0] == {"estimator": SVC, "a": 0}
    assert fitted.fit(X + 1).best_params_["a"] == 3


def test_every_candidate_gets_the_same_folds():
    options = {"cv": KFold(3, shuffle=True), "scoring": lambda model, X, y=None: model.rows_}
    results = search(Probe(), {"a": stats.uniform()}, **options).fit(X).cv_results_
    assert len(set(results["split0_test_score"])) == 1


@pytest.mark.filterwarnings("ignore:One or more of the")
@pytest.mark.parametrize("error_score", [np.nan, -99])
def test_batches_that_fail_are_kept_and_do_not_end_the_search(error_score):
    scoring = {"main": lambda model, X, y=None: model.score(X), "other": lambda *_: 1.0}
    options = {"batch_size": 1, "error_score": error_score, "scoring": scoring, "refit": "main"}
    with pytest.warns(FitFailedWarning, match="a is too large"):
        fitted = search(Probe(limit=4), {"a": stats.uniform(0, 20)}, n_trials=20, **options).fit(X)
    failed = fitted.cv_results_["param_a"] > 4
    assert 0 < failed.sum() < len(failed) == 20
    assert_array_equal(fitted.cv_results_["mean_test_other"], np.where(failed, error_score, 1))
    assert fitted.best_params_["a"] <= 4


def test_a_search_in_which_all_fail_says_why():
    with pytest.raises(ValueError, match=r"(?s)All the 28 fits failed.*a is too large"):
        search(Probe(limit=-1), {"a": stats.uniform()}).fit(X)
    with pytest.raises(OverflowError):
        search(Probe(limit=-1), {"a": stats.uniform()}, error_score="raise").fit(X)


def test_a_callable_refit_and_other_samplers():
    space = {"a": stats.uniform()}
    assert search(Probe(), space, refit=lambda results: 5).fit(X).best_index_ == 5
    for algorithm in ("mide", JADESampler(), optuna.samplers.TPESampler(seed=0)):
        first, second = (search(Probe(), space, algorithm=algorithm).fit(X) for _ in range(2))
        assert first.cv_results_["params"] == second.cv_results_["params"]


@pytest.mark.parametrize("routing", [False, True])
def test_groups_and_weights(routing):
    x, y = load_diabetes(return_X_y=True)
    extra = {"groups": np.arange(len(y)) % 4, "sample_weight": np.arange(len(y)) % 3 + 1.0}
    with sklearn.config_context(enable_metadata_routing=routing):
        model = Ridge()
        if routing:
            model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        ours = search(model, {"alpha": [0.1]}, cv=GroupKFold(2)).fit(x, y, **extra)
        theirs = RandomizedSearchCV(model, {"alpha": [0.1]}, n_iter=1, cv=GroupKFold(2)).fit(
            x, y, **extra
        )
    assert ours.best_score_ == theirs.best_score_


def test_inside_a_pipeline_and_nested_cross_validation():
    pipeline = make_pipeline(StandardScaler(), search(SVC(), SVM_SPACE))
    assert cross_val_score(pipeline, X, Y, cv=2).mean() > 0.9


def test_a_numpy_integer_is_the_same_seed_as_pythons():
    own, numpys = (
        search(Probe(), {"a": stats.uniform()}, n_trials=4, random_state=seed).fit(X)
        for seed in (3, np.int64(3))
    )
    assert own.cv_results_["params"] == numpys.cv_results_["params"]


def test_scikit_learns_callbacks_see_each_fit_and_can_stop_the_search():
    class Recorder(pytest.importorskip("sklearn.callback").FitCallback):
        def __init__(self):
            self.ended = []

        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...

        def on_fit_task_end(self, estimator, context):
            self.ended.append(context.task_name)
            return self.ended.count("batch") == 2

    recorder = Recorder()
    fitted = search(Probe(), {"a": stats.uniform()}).set_callbacks(recorder).fit(X)
    assert (len(fitted.study_.trials), recorder.ended.count("candidate-split-evaluation")) == (
        8,
        16,
    )


def test_the_result_does_not_depend_on_where_fits_run(dask_client):
    def scores(**options):
        results = search(SVC(), SVM_SPACE, race=True, cv=3, **options).fit(X, Y).cv_results_
        return results["params"], results["mean_test_score"].tolist()

    assert scores(n_jobs=2) == scores()
    executed = dask_client.run(lambda dask_worker: dask_worker.state.executed_count)
    with joblib.parallel_config(backend="dask", client=dask_client):
        on_dask = scores(n_jobs=-1)
    assert on_dask == scores()
    assert dask_client.run(lambda dask_worker: dask_worker.state.executed_count) != executed


def test_tracking(store):
    tracker = MLflowTracker(log_model=True)
    fitted = clone(search(SVC(), {"C": [0.1, 1, 10], "gamma": stats.expon()}, tracker=tracker)).fit(
        X, Y
    )
    autolog()
    try:
        search(SVC(), SVM_SPACE).fit(X, Y)
    finally:
        autolog(disable=True)
    explicit, automatic = store.runs()
    assert explicit.data.tags["best.C"] == str(fitted.best_params_["C"])
    assert explicit.data.params["estimator"] == "SVC()"
    assert store.steps(automatic, "value") == list(range(1, 15))
    model = mlflow.sklearn.load_model(str(store.artifact(explicit, "model")))
    assert_array_equal(model.predict(X), fitted.predict(X))
    assert pickle.loads(pickle.dumps(fitted)).tracker.tracking_uri == store.uri
