"""A search begins with the estimator's own settings, or with the nearest that its space has."""

import numpy as np
import pytest
from optuna.distributions import FloatDistribution, IntDistribution
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from optuna_de import IMDESampler
from tests.search.probes import ROWS, Noisy, search, tried


class Anything(BaseEstimator):
    """Takes any parameter, and scores 0."""

    def __init__(self, **settings):
        self.settings = settings

    def get_params(self, deep=True):
        return dict(self.settings)

    def set_params(self, **settings):
        self.settings = self.settings | settings
        return self

    def fit(self, X, y=None):
        return self

    def score(self, X, y=None):
        return 0.0


def first(space, X=ROWS, **own):
    return tried(search(space, Anything(**own), n_trials=1, cv=2).fit(X))[0]


@pytest.mark.parametrize("option", ["race", "cost_aware"])
def test_the_estimators_own_settings_come_first(option):
    def first_a(**options):
        found = search(estimator=Noisy(a=7.5), n_trials=2, **options).fit(ROWS)
        return found.cv_results_["param_a"][0]

    own = IMDESampler(seed=0)
    assert first_a() == first_a(algorithm=own, **{option: True}) == 7.5 != first_a(algorithm=own)


SCALERS = [MinMaxScaler(), StandardScaler()]


@pytest.mark.parametrize(
    ("values", "own", "start"),
    [
        (FloatDistribution(1e-4, 1, log=True), 0.0, 1e-4),
        (IntDistribution(2, 20, step=3), 9, 8),
        (stats.norm(4, 1), 4, 4.0),
        ([0.5, 1, 1.0, 8], 1.0, 1.0),
        ([np.inf, 1, 5], np.inf, np.inf),
        ([0, False, None], False, False),
        ([0.01, 0.1, 1, 10], 0.5, 1),
        ([1, 10], 10.0, 10),
        (["x", None], None, None),
        ([(3,), (3, 4)], (3, 4), (3, 4)),
        (SCALERS, StandardScaler(), SCALERS[1]),
    ],
)
def test_own_settings_in_every_kind_of_space(values, own, start):
    found = first({"a": stats.uniform(0, 10), "b": values}, a=2, b=own)
    assert (found, type(found["b"])) == ({"a": 2.0, "b": start}, type(start))


@pytest.mark.parametrize("values", [stats.uniform(), ["x", "y"]])
def test_a_value_with_no_neighbour_in_the_space_is_left_to_the_sampler(values):
    assert first({"a": stats.uniform(0, 10), "b": values}, a=2, b="z")["a"] == 2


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
    X = np.tile([[-2], [2]], 16)
    assert first({"a": [1, 2], name: values}, X, a=1, **{name: own})[name] == start


def test_own_settings_choose_their_dict_and_need_one_value_inside():
    assert first([{"a": [1, 2], "b": [b]} for b in "xy"], a=2, b="y") == {"a": 2, "b": "y"}
    dicts = [{"a": [2], "b": ["x"]}, {"a": range(5, 9), "b": ["y"]}]
    assert first(dicts, a=2, b="y") == {"a": 5, "b": "y"}
    assert 5 < first({"a": stats.uniform(5, 4)}, a=2)["a"] < 9


def test_none_stands_for_xgboosts_defaults():
    xgboost = pytest.importorskip("xgboost")
    model = Pipeline([("m", xgboost.XGBRegressor(n_estimators=1, subsample=0.5))])
    space = {"m__learning_rate": stats.loguniform(1e-3, 1), "m__max_depth": stats.randint(2, 9)}
    space |= {"m__subsample": [0.5, 1], "m__gamma": [None, 3]}

    def values(prior):
        found = search(space, model, n_trials=1, cv=2, prior=prior).fit(ROWS, ROWS[:, 0])
        return list(tried(found)[0].values())

    assert values(None) == [0.3, 6, 0.5, None]
    assert values({"m__max_depth": None, "m__learning_rate": None})[:2] == [0.3, 6]
