import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from optuna_de.screening.targets import GapScale, failed_values, log_warps, outlier_weights


def relative_gaps(values):
    return GapScale.of(values).gaps(values)


@pytest.mark.parametrize(
    ("sound", "failed"),
    [
        ([1, 2, 3, 4, 5], [999, 1e12]),  # a cliff, with all that lies beyond it
        ([1, 2, 3, 4], [999] * 20),  # most values are the penalty
        ([1, 2, 3, 4, 5, 100], []),  # 99 is under 30 times 4
        ([1, 1 + 1e-9, 2, 3, 4], []),  # two near ties at the top are chance
        ([1, 2, 3, 4], [5, 5, 5.01, 4.99]),  # a plateau
        ([1, 2, 3, 4], [5, 5, 5, 5, 1e9]),  # a plateau below a cliff
        ([1, 2, 5, 5, 5, 5, 5], []),  # too few are left to model
    ],
)
def test_which_values_count_as_failures(sound, failed):
    values = np.array(sound + failed, dtype=float)
    assert values[failed_values(values)].tolist() == failed


def test_gaps_by_hand():
    gaps = relative_gaps(np.array([3, 4, 5, 3 + 20 * math.e]))
    assert_allclose(gaps, [0, 0.5, 1, 20])
    assert outlier_weights(gaps).round(6).tolist() == [0, 0, 0, 1]


@given(st.lists(st.integers(0, 10**6), min_size=3, unique=True), st.integers(-40, 40))
def test_no_unit_or_offset_has_an_effect(numbers, power):
    values = np.array(numbers, dtype=float)
    moved = (values + 1024) * 2.0**power
    assert_allclose(relative_gaps(moved), relative_gaps(values))
    assert (failed_values(moved) == failed_values(values)).all()


def test_a_warp_and_its_jacobian_by_hand():
    warps, jacobians = log_warps(np.array([0, math.e**4 - 1]), np.array([1.0]))
    assert_allclose(warps[:, 0], [-1, 1])
    assert_allclose(jacobians, [-4 - 2 * math.log(2)])
