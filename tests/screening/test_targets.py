import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from optuna_de.screening.divergence import failed_values
from optuna_de.screening.models.transforms import LogGap


def relative_gaps(values):
    return LogGap.of(values, (1.0,)).known_gaps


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
    transform = LogGap.of(np.array([3, 4, 5, 3 + 20 * math.e]), (1.0,))
    assert_allclose(transform.known_gaps, [0, 0.5, 1, 20])
    assert transform.outlier_weights().round(6).tolist() == [0, 0, 0, 1]


@given(st.lists(st.integers(0, 10**6), min_size=3, unique=True), st.integers(-40, 40))
def test_no_unit_or_offset_has_an_effect(numbers, power):
    values = np.array(numbers, dtype=float)
    moved = (values + 1024) * 2.0**power
    assert_allclose(relative_gaps(moved), relative_gaps(values))
    assert (failed_values(moved) == failed_values(values)).all()


def test_the_targets_their_jacobian_and_their_inverse_by_hand():
    values = np.array([5.0, 5, 7, 7])
    transform = LogGap.of(values, (1 / (math.e**4 - 1),))
    assert_allclose(transform.targets[:, 0], [-1, -1, 1, 1])
    assert_allclose(transform.log_jacobians, [4 * math.log(math.e**4 - 1) - 8 - 4 * math.log(2)])
    assert_allclose(transform.values(transform.targets[:, 0]), values)
