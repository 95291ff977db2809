"""A digest goes by settings and content, and is the same wherever it is taken."""

import logging
import re
from functools import partial
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import make_scorer, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from optuna_de._support.identity import describe, digest
from optuna_de.legacy.digests import digest_0_3


def test_a_digest_goes_by_content():
    def parts(number=1.0, label="u", jobs=1):
        table = pd.DataFrame({"size": [number, 2.0], "kind": [label, None]})
        return [
            table,
            table.astype({"kind": "category"}),
            table.to_numpy(),
            sparse.csr_array(np.eye(2) * number),
            make_scorer(lambda y, guess, by: by, by=number),
            make_pipeline(SVC(C=number)),
            RandomForestClassifier(class_weight={label: 2}, n_jobs=jobs),
        ]

    def differ(**change):
        return [digest(a) != digest(b) for a, b in zip(parts(), parts(**change), strict=True)]

    assert differ(jobs=4) == [False] * 7
    assert differ(number=3.0) == [True] * 6 + [False]
    assert differ(label="v") == [True] * 3 + [False] * 3 + [True]
    assert digest(np.asfortranarray(np.tri(3))) == digest(np.tri(3))


def test_a_table_counts_by_its_values_and_not_by_how_pandas_holds_them():
    def table(text, unit, order="ab", start=0):
        columns = {
            "text": pd.array(["a", None], dtype=text),
            "time": pd.to_datetime(["2020-01-01", None]).as_unit(unit),
            "kind": pd.Categorical(["a", "b"], categories=list(order)),
        }
        return digest(pd.DataFrame(columns, [start, 9]))

    assert table(object, "ns") == table("string", "us") == "c913bda05ddbb87dcb034c5885f4adb9"
    assert table(object, "ns", order="ba") != table(object, "ns") != table(object, "ns", start=1)


def test_a_parameter_that_a_library_adds_moves_no_digest():
    class Old(BaseEstimator):
        def __init__(self, depth=1):
            self.depth = depth

    class New(BaseEstimator):
        def __init__(self, depth=1, added=np.nan):
            self.depth, self.added = depth, added

    New.__name__ = "Old"
    assert digest(Old(2)) == digest(New(2)) != digest(New(2, None))
    assert digest(Old(1)) != digest(Old(1.0))
    assert describe(SVC(C=2)) == ["SVC", [[digest("C"), 2]]]


class Model(BaseEstimator):
    def __init__(self, kind=SVC):
        self.kind = kind


class Weighted:
    def __init__(self, weight):
        self.factor = weight

    def __call__(self): ...


PAIRS = {
    "response": lambda i: make_scorer(
        roc_auc_score, response_method=["predict", "predict_proba"][i]
    ),
    "selector": lambda i: make_column_transformer(("drop", make_column_selector("ab"[i]))),
    "class": lambda i: Model([SVC, RandomForestClassifier][i]),
    "output": lambda i: StandardScaler().set_output(transform=["default", "pandas"][i]),
    "partial": lambda i: partial(max, weights={"a": [i]}),
    "attribute": Weighted,
    "method": lambda i: Weighted(i).__call__,
    "namespace": lambda i: SimpleNamespace(layers=[8, i]),
    "regex": lambda i: re.compile("ab"[i]),
    "distribution": lambda i: stats.norm(i),
}
MORE_PAIRS = {
    "nested": lambda i: SimpleNamespace(model=SimpleNamespace(depth=i)),
    "functions": lambda i: SimpleNamespace(steps=[np.sin, [abs, round][i]]),
    "compiled": lambda i: pytest.importorskip("ioh").get_problem(1 + i, 1, 2),
}


@pytest.mark.parametrize("make", (PAIRS | MORE_PAIRS).values(), ids=PAIRS | MORE_PAIRS)
def test_every_setting_counts(make):
    assert digest(make(0)) == digest(make(0)) != digest(make(1))


def test_the_digest_of_release_0_3_is_still_known():
    assert digest_0_3([make(1) for make in PAIRS.values()]) == "c681bf9acaab097209d7c3771a9883e4"


def test_state_does_not_count():
    class Counter:
        def __init__(self, step):
            self.step, self.calls = step, 0

        def __call__(self):
            self.calls += self.step

    counter, log = Counter(1), []
    parts = [counter, lambda: log, Mock(), logging.getLogger("mine"), np.random.default_rng()]
    before = digest(parts)
    counter()
    log.append(logging.getLogger("another of mine"))
    assert digest([*parts[:2], Mock(), parts[3], np.random.default_rng()]) == before
    loop = []
    loop.append(loop)
    assert describe(loop) == ["itself"]
