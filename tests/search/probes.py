"""An estimator whose scores are known, and which notes its fits."""

import numpy as np
import optuna
from optuna.storages.journal import JournalFileBackend
from scipy import stats
from sklearn.base import BaseEstimator

from optuna_de import DESearchCV

ROWS = np.arange(10.0)[:, None]  # five folds, in which fold k tests rows 2k and 2k + 1
SPACE = {"a": stats.uniform(0, 10)}


class Noisy(BaseEstimator):
    """Scores -(a - 3)², plus a part that is the fold's and a little that is both's."""

    fitted = []  # noqa: RUF012
    on_fit = None

    def __init__(self, a=-1.0, b=None, limit=np.inf):
        self.a, self.b, self.limit = a, b, limit

    def fit(self, X, y=None):
        if Noisy.on_fit:
            Noisy.on_fit(self)
        Noisy.fitted.append(self.a)
        if self.a > self.limit:
            raise OverflowError("a is too large\nby far")
        return self

    def score(self, X, y=None):
        fold = X[0, 0] / 2
        return -((self.a - 3) ** 2) - fold / 2 + np.sin(37 * self.a + fold) / 3


def search(space=SPACE, estimator=None, **options):
    options = {"n_trials": 16, "random_state": 0, "refit": False} | options
    return DESearchCV(estimator or Noisy(), space, **options)


def tried(fitted):
    return fitted.cv_results_["params"]


def study_names(location):
    if location.endswith(".log"):
        return optuna.get_all_study_names(
            optuna.storages.JournalStorage(JournalFileBackend(location))
        )
    return optuna.get_all_study_names(location if "://" in location else f"sqlite:///{location}")


def splits(results, name="test_score"):
    return np.column_stack([results[f"split{fold}_{name}"] for fold in range(5)])


def assert_same_results(one, other):
    one, other = one.cv_results_, other.cv_results_
    assert one.keys() == other.keys()
    for name in one:
        if not name.endswith("_time"):
            np.testing.assert_array_equal(one[name], other[name], name)
