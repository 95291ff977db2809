import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from optuna_de.core import measures
from optuna_de.core.operators import spread_survivors

TRIANGLE = np.array([[0.0, 0.0], [3.0, 0.0], [0.0, 4.0]])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([4, 1, 3, 2], (0.15 + 0.2 + 0.15) / 1.5),  # P = .25 .5 .75 and Y = .1 .3 .6
        ([7, 7, 7], 0),
        ([0, 0, 5], 1),
        ([1e308, 1e308, 0], 0.5),
    ],
)
def test_gini_index(values, expected):
    assert measures.gini_index(values) == pytest.approx(expected)


@pytest.mark.parametrize("values", [[-1, 2], [0, 0], [1, math.inf], [1, math.nan], []])
def test_gini_index_is_undefined(values):
    assert math.isnan(measures.gini_index(values))


def test_dimension_wise_diversity():
    assert measures.dimension_wise_diversity(TRIANGLE) == pytest.approx((3 / 3 + 4 / 3) / 2)
    assert (
        measures.dimension_wise_diversity(np.array([[1.0], [2], [4], [9]])) == (2 + 1 + 1 + 6) / 4
    )


def test_exploration_percentages():
    exploration, exploitation = measures.exploration_percentages([2, 4, 1, 0])
    assert exploration.tolist() == [100, 100, 25, 0]
    assert exploitation.tolist() == [0, 0, 75, 100]


def test_population_diversity():
    to_centroid = (5 + math.sqrt(52) + math.sqrt(73)) / 3  # the centroid is (1, 4/3)
    assert measures.population_diversity(TRIANGLE) == pytest.approx(to_centroid / (3 * 5))
    assert measures.population_diversity(np.ones((3, 2))) == 0


def test_closest_neighbour_distance():
    assert measures.closest_neighbour_distance(TRIANGLE) == pytest.approx(10 / 3 / math.sqrt(2))


def test_closest_neighbours_of_a_large_converged_population():
    points = 0.5 + 1e-10 * np.random.default_rng(0).random((600, 4))
    distances = cdist(points, points) + np.eye(600)
    assert_allclose(measures.closest_neighbour_distance(points), distances.min(axis=1).mean() / 2)


def algorithm_1(ranked, count, radius):
    distances = cdist(ranked, ranked) / math.sqrt(ranked.shape[1])
    kept = [0]
    for row in range(1, len(ranked)):
        if len(kept) < count and distances[row, kept].min() >= radius:
            kept.append(row)
    while len(kept) < count:
        kept.append(distances[:, kept].min(axis=1).argmax())
    return kept


@given(
    count=st.integers(4, 90), dim=st.integers(2, 6), radius=st.floats(0, 1.1), seed=st.integers(0)
)
def test_the_fast_replacement_equals_the_printed_one(count, dim, radius, seed):
    ranked = np.random.default_rng(seed).random((3 * count, dim))
    assert spread_survivors(ranked, count, radius).tolist() == algorithm_1(ranked, count, radius)
