"""A digest goes by settings and content, and is the same wherever it is taken."""

import logging
from dataclasses import dataclass
from functools import partial
from unittest.mock import Mock

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import make_scorer
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from optuna_de._support.identity import describe, digest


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


def test_what_a_function_may_write_to_does_not_count():
    @dataclass
    class Counter:
        calls: int

        def __call__(self): ...

    assert digest(Counter(0)) == digest(Counter(5))
    assert digest(partial(max, [], by=1)) == digest(partial(max, [0], by=1))
    assert digest(partial(max, [], by=1)) != digest(partial(max, [], by=2))
    assert digest(Mock()) == digest(Mock())
    before = digest(logging.getLogger("mine"))
    logging.getLogger("another of mine")
    assert digest(logging.getLogger("mine")) == before
    loop = []
    loop.append(loop)
    assert describe(loop) == ["itself"]
