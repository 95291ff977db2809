"""A huge range is walked or refused, and never listed."""

import itertools

import pytest
from scipy.stats import loguniform
from sklearn.datasets import load_iris
from sklearn.linear_model import RidgeClassifier

from optuna_de import DESearchCV, meta_tune
from optuna_de.benchmarks import bench, suite


@pytest.mark.parametrize("values", [range(10**12), itertools.count()])
def test_too_many_values_are_refused(values):
    with pytest.raises(ValueError, match="over the limit"):
        meta_tune("imde", suite("classic", ["sphere"], 2), sweep={"k": values})
    with pytest.raises(ValueError, match="over the limit"):
        suite("bbob", values)


def test_too_many_runs_are_refused():
    with pytest.raises(ValueError, match="over the limit"):
        bench(suite("classic", ["sphere"], 2), ["de"], runs=10**12)


def test_a_timeout_ends_a_search_of_any_budget():
    search = DESearchCV(
        RidgeClassifier(), {"alpha": loguniform(1, 9)}, n_trials=10**12, timeout=1e-3
    )
    assert 1 <= len(search.fit(*load_iris(return_X_y=True)).cv_results_["params"]) <= 4
