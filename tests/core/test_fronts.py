import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from optuna_de.core.fronts import front_ranks, hypervolume, joined_front

grids = st.integers(2, 5).flatmap(
    lambda count: arrays(float, (12, count), elements=st.integers(0, 3), fill=st.nothing())
)


def test_ranks_by_hand():
    """Up to (1.1, 1.1) the ends add 0.04 and 0.05, and the middle 0.3. Alone it has 0.42."""
    points = np.array([[0, 1], [0.4, 0.5], [1, 0], [0.5, 0.6], [2, 2]])
    expected = [(1 - 0.04 / 0.42) / 2, 0, (1 - 0.05 / 0.42) / 2, 1, 2]
    assert front_ranks(points, 5) == pytest.approx(expected)
    assert front_ranks(points * [1e-9, 1e9] + [0, 7], 5) == pytest.approx(expected)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_one_of_two_twins_keeps_its_rank(count):
    points = np.vstack([1 - np.eye(count), np.full((2, count), 0.3)])
    order = front_ranks(points, len(points)).argsort().tolist()
    assert {order[0], order[-1]} == {count, count + 1}


@given(grids)
def test_a_dominated_point_ranks_behind(points):
    ranks = front_ranks(points, 12)
    dominates = (points[:, None] <= points).all(axis=2) & (points[:, None] < points).any(axis=2)
    assert (ranks[:, None] < ranks)[dominates].all()


@given(grids, st.permutations(range(12)))
def test_a_front_is_the_same_in_any_order_of_arrival(points, order):
    front = empty = np.empty(0, dtype=np.intp)
    for row in order:
        front = joined_front(points, front, np.array([row]))
    assert front.tolist() == joined_front(points, empty, np.arange(12)).tolist()


def test_hypervolumes():
    assert hypervolume(np.array([[1.0, 2], [2, 1], [9, 0]]), np.array([3.0, 4]), None) == 5
    assert hypervolume(np.array([[9.0, 0]]), np.array([3.0, 4]), None) == 0
    units = 10.0 ** np.arange(-6, 12, 3)
    points = np.random.default_rng(0).random((30, 6)) * units
    assert hypervolume(points, units, units) == pytest.approx(
        moocore.hypervolume(points, ref=units), 0.05
    )
