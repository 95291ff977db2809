import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from threadpoolctl import threadpool_info, threadpool_limits

from optuna_de._support.blas import one_blas_thread
from optuna_de.screening.acquisition import log_constrained_ei, log_expected_improvement
from optuna_de.screening.expectations import main_effects
from optuna_de.screening.models.classifier import Classifier
from optuna_de.screening.models.constraints import Feasibility, unfolded_band
from optuna_de.screening.models.fitting import (
    matern,
    negative_log_likelihood,
    negative_log_prior,
    squared_distances,
)
from optuna_de.screening.models.transforms import InputTransform
from optuna_de.screening.observations import Observations
from optuna_de.screening.surrogate import Surrogate, value_model
from tests.helpers import population, sphere


def model_of(genes, values, penalties=None, pending=()):
    past = Observations.of(population(genes, values, penalties))
    dim = past.genes.shape[1]
    pending, numeric = np.reshape(pending, (-1, dim)), np.zeros(dim, bool)
    values = value_model(past, numeric, None, refit=True, pending=pending)
    return Surrogate(past, pending, numeric, values, [None])


def promise_of(*past, **options):
    model = model_of(*past, **options)
    return lambda points: log_constrained_ei(model, points)


def test_matern_at_unit_distance():
    kernel = matern(np.array([[0.0, 0.0]]), np.array([[0.6, 0.8], [0.0, 0.0]]))
    assert_allclose(kernel, [[(1 + math.sqrt(5) + 5 / 3) * math.exp(-math.sqrt(5)), 1]])


def test_the_gradients_of_the_fit():
    rng = np.random.default_rng(0)
    basis = rng.random((20, 2))
    data = rng.random((20, 4)), np.array([0, 1, 2, 2]), *rng.random((2, 20)), basis @ basis.T
    vector = np.array([-0.5, 0.3, 0.0, -3.0, -1.0])
    for loss in (lambda v: negative_log_likelihood(v, *data), negative_log_prior):
        numeric = approx_fprime(vector, lambda v, loss=loss: loss(v)[0], 1e-7)
        assert_allclose(loss(vector)[1], numeric, atol=1e-4)


def test_expected_improvement_by_hand():
    """At the best mean it is the deviation over √(2π)."""
    assert_allclose(math.exp(log_expected_improvement(1.0, 2.0, 1.0)), 2 / math.sqrt(2 * math.pi))


def test_margins_place_an_edge_between_the_points_that_were_tried():
    points = np.linspace(0, 1, 6)[:, None]
    model = Feasibility.of(points, points[:, 0] - 0.45, np.zeros(1, bool), None, refit=True)
    inside, outside = np.exp(model.log_probability(np.array([[0.43], [0.47]])))
    assert inside > 0.9 > 0.1 > outside


def test_a_band_is_unfolded_and_a_plane_or_a_ball_is_not():
    points = np.random.default_rng(0).random((30, 3))
    excess = points @ [1, 2, -1] - 1
    margins, lowest = unfolded_band(points, np.abs(excess) - 0.01)
    assert lowest == pytest.approx(-0.02)
    assert any(np.allclose(margins, side * excess - 0.01) for side in (1, -1))
    assert unfolded_band(points, excess + 0.01 * np.sin(99 * excess)) is None
    assert unfolded_band(points, np.linalg.norm(points - 0.5, axis=1) - 0.4) is None


def test_a_band_is_unfolded_from_one_point_on_its_far_side():
    spread = [[0.5] * 4, [0.8, 0.7, 0.6, 0.5], [0.2, 0.4, 0.7, 0.3], [0.5, 0.3, 0.2, 0.8]]
    corners = [[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 0.2, 1], [0.25, 0, 1, 0], [0, 0.15, 1, 0]]
    crowd = [[0, 0, third, 0] for third in (1, 0.91, 0.999, 0.974, 0.976, 0.99)]
    points = np.vstack([spread, corners, crowd])
    _, lowest = unfolded_band(points, np.abs(points.sum(axis=1) - 1) - 0.01)
    assert lowest == pytest.approx(-0.02)


def test_a_choice_never_tried_is_as_far_as_any_other():
    features = InputTransform(np.array([[0.1], [0.5]]), np.array([True]))
    points = features(np.array([[0.1], [0.5], [0.9]]))
    assert_allclose(squared_distances(points, points), 1 - np.eye(3), atol=1e-12)


def test_failures_count_only_where_they_cluster():
    rng = np.random.default_rng(0)
    points, probes = rng.random((80, 2)), np.array([[0.5, 0.5], [0.95, 0.95]])
    unlucky = rng.random(80) < 0.3
    chances = np.exp(Classifier(points, unlucky).log_probability(points + 1e-4))
    assert chances[~unlucky].min() == 1 > 0.01 > chances[-12:][unlucky[-12:]].max()
    assert_allclose(chances[:-12][unlucky[:-12]].max(), 0.5)  # an old failure is half forgiven
    for failed in (points.sum(axis=1) > 1.4, np.abs(points - 0.5).max(axis=1) > 0.15):
        inside, outside = np.exp(Classifier(points, failed).log_probability(probes))
        assert inside > 0.7 > 0.1 > outside


def test_all_choices_are_equally_far_apart():
    genes = np.array([[0.1], [0.5], [0.9]])
    points = InputTransform(genes, np.array([True]))(genes)
    assert_allclose(squared_distances(points, points), 1 - np.eye(3), atol=1e-12)


def test_the_minimum_is_most_promising_until_it_is_pending():
    genes, probes = np.linspace(0, 1, 9), np.array([[0.3], [0.7], [0.95]])
    free = promise_of(genes, (genes - 0.31) ** 2)(probes)
    assert free.argmax() == 0
    assert promise_of(genes, (genes - 0.31) ** 2, pending=[0.3])(probes)[0] < free[0]


def test_a_region_that_fails_is_avoided():
    genes, probes = np.linspace(0, 1, 40), np.array([[0.49], [0.8]])
    fails = genes > 0.5
    assert promise_of(genes[~fails], -genes[~fails])(probes).argmax() == 1
    assert promise_of(genes, -genes, np.where(fails, np.inf, 0))(probes).argmax() == 0


def test_points_share_the_main_effects_of_the_values_that_they_share():
    """Two ends of a range are half a period apart, where the harmonics alternate in sign."""
    basis = main_effects(np.array([[0.0, 0.3], [1.0, 0.3], [1.0, 1.0], [0.0, 0.0]]))
    same = 0.77**2 + 0.45**2 + 0.24**2 + 0.14**2
    opposite = -(0.77**2) + 0.45**2 - 0.24**2 + 0.14**2
    covariances = basis @ basis.T
    assert_allclose(covariances.diagonal(), same)
    assert_allclose([covariances[0, 1], covariances[2, 3]], [(same + opposite) / 2, opposite])


def test_the_model_is_bounded_in_rows_and_columns():
    genes = np.random.default_rng(0).random((3000, 500))
    model = model_of(genes, sphere(genes)).values
    assert (len(model.means), model.coordinates(genes).shape[1]) == (100, 128)


def test_constant_values_have_no_model():
    assert model_of(np.linspace(0, 1, 9), np.ones(9)).values is None


def test_blas_threads_are_limited_and_given_back():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        with one_blas_thread():
            assert threads() == {1}
        assert threads() == before
