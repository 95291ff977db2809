"""The guard tells an edit from noise in at most two evaluations."""

import math

import numpy as np
import pytest

from optuna_de._support.guard import check_stored


@pytest.mark.parametrize(
    ("stored", "fresh", "finding"),
    [
        (1.0, [1.0 + 1e-12], "same"),
        (1e-30, [3e-30], "same"),
        (np.float32(0.1), [np.float32(0.1000001)], "same"),
        ([math.nan, math.inf], [[math.nan, math.inf]], "same"),
        (1.0, [2.0, 2.0], "changed"),
        (1.0, [math.nan, math.nan], "changed"),
        ([1.0, 1.0], [[1.0], [1.0]], "changed"),
        (1.0, [2.0, 3.0], "noisy"),
        (1.0, [2.0, 1.0], "noisy"),
    ],
)
def test_findings(stored, fresh, finding):
    values = iter(fresh)
    assert check_stored(stored, values.__next__) == finding
    assert list(values) == []


def test_small_values_are_compared_on_their_own_scale():
    assert check_stored(1e-15, lambda: 2e-15, scale=1e-10) == "changed"
    assert check_stored([1e-15, 0], lambda: [1e-15, 1e-15], scale=[1e-10, 1]) == "same"
