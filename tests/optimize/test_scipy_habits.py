"""Equality constraints, keep_feasible, tol, polish and callbacks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

from optuna_de import DE, Optimizer, minimize
from tests.helpers import sphere
from tests.variants import VARIANTS

BOX = [(-5, 5)] * 3
every_algorithm = pytest.mark.parametrize("name", VARIANTS)


def small(name):
    return VARIANTS[name](population_size=24)


def violations(constraint, points):
    """Each point's, in a box that holds it alone, so that nothing moves it."""
    boxes = (np.column_stack([x, x]) for x in np.array(points, dtype=float))
    return [minimize(sphere, box, constraints=constraint, max_evals=1).violation for box in boxes]


@every_algorithm
def test_weights_that_sum_to_one(name):
    costs, total = np.arange(1, 5), LinearConstraint(np.ones(4), 1, 1)
    options = {"max_evals": 1000, "seed": 0, "vectorized": True}
    result = minimize(
        lambda x: x**2 @ costs, [(0, 1)] * 4, small(name), constraints=total, **options
    )
    assert result.success
    assert (result.x.sum(), result.fun) == (pytest.approx(1), pytest.approx(12 / 25, abs=0.01))


@pytest.mark.parametrize("gap", [1e-16, 1e-12, 1e-6, 1e-3])
def test_a_narrow_range_is_met_like_an_equality_and_its_room_is_used(gap):
    total = LinearConstraint(np.ones(3), 1 - gap, 1 + gap)
    options = {"max_evals": 1500, "seed": 0, "vectorized": True, "constraints": total}
    result = minimize(lambda x: x**2 @ [1, 2, 3], [(0, 1)] * 3, small("imde"), **options)
    assert result.success
    assert result.fun == pytest.approx(6 / 11 * (1 - gap) ** 2, abs=1e-4)


def test_an_equality_of_huge_terms_is_met_as_far_as_rounding_allows():
    balance = LinearConstraint([0.3, 0.7, -1.1], 0, 0)
    options = {"max_evals": 400, "seed": 0, "vectorized": True, "constraints": balance}
    result = minimize(lambda x: sphere(x / 1e11 - [3, 1, 2]), [(0, 1e12)] * 3, "auto", **options)
    assert result.fun == pytest.approx(0.6**2 / 1.79, abs=1e-4)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (LinearConstraint([1, 1], 0, 1), "2 columns: give it one for each of the 3"),
        (NonlinearConstraint(np.abs, [0, 0], [1, 1]), "2 limits for 3 values"),
        (NonlinearConstraint(np.abs, [0, 0], [1, 1, 1]), "lb <= ub"),
        (NonlinearConstraint(sphere, 2, 1), "lb <= ub"),
        (NonlinearConstraint(sphere, None, 1), "-np.inf or np.inf for an open side"),
        (NonlinearConstraint(sphere, 0, np.nan), "lb <= ub"),
        (lambda x: None, "real numbers, not None"),
    ],
)
def test_a_bad_constraint_is_named(constraint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(sphere, BOX, constraints=constraint, max_evals=60)


@pytest.mark.parametrize(("value", "violation"), [(-np.inf, 0), (np.inf, np.inf), (np.nan, np.inf)])
def test_an_infinite_value_lies_within_an_open_side_and_nan_within_none(value, violation):
    assert violations(NonlinearConstraint(lambda x: value, -np.inf, 1), [[0]]) == [violation]


def test_keep_feasible_holds_in_whatever_order_the_objective_adds():
    limit = LinearConstraint(np.ones(3), -np.inf, 0.9, keep_feasible=True)
    x = np.random.default_rng(0).dirichlet(np.ones(3), 200) * 0.9
    is_past = (0.9 - x[:, 2] - x[:, 1] - x[:, 0] < 0) & (x.sum(axis=1) <= 0.9)
    assert is_past.any()
    assert all(violations(limit, x[is_past]))
    assert not any(violations(limit, [[0.5, 0.4, 0.0], *(x * (1 - 1e-14))]))


def test_a_curved_equality_beside_an_inequality_and_an_integer():
    both = NonlinearConstraint(lambda x: [x @ x, x[2]], [6, -1], [6, np.inf])
    options = {"integrality": [0, 0, 1], "max_evals": 800, "seed": 0}
    result = minimize(np.sum, BOX, small("de"), constraints=both, polish=True, **options)
    assert_allclose(result.x, [-(2.5**0.5), -(2.5**0.5), -1], atol=1e-4)
    assert abs(result.x @ result.x - 6) <= 6e-6


def test_projection_takes_the_shortest_way_within_the_bounds():
    points = np.array([[0.5, 0.4, 0.4], [0.9, 0.7, 0.0]])
    options = {"constraints": LinearConstraint(np.ones(3), 1, 1), "max_evals": 1}
    moved = [minimize(sphere, [(0, 1)] * 3, x0=x, **options).x for x in points]
    assert_allclose(moved, [[0.4, 0.3, 0.3], [0.6, 0.4, 0.0]], atol=1e-8)


def test_only_equalities_have_a_tolerance_and_it_grows_with_their_size():
    limits = Bounds([0, 1000, -np.inf], [0, 1000, 0])
    points = np.array([[9e-7, 1000.0009, 0], [2e-6, 1000, 0], [0, 1000.002, 0], [0, 1000, 1e-9]])
    assert_allclose(violations(limits, points), [0, 2e-6, 2e-3, 1e-9])


@pytest.mark.parametrize(
    "total", [LinearConstraint([1, 1], 5e6, 5e6), NonlinearConstraint(sum, 5e6, 5e6)]
)
def test_integers_meet_a_large_equality_exactly(total):
    points = np.array([[2e6, 3e6], [2e6, 3e6 - 1], [2e6, 3e6 - 1.5]])
    assert violations(total, points) == [0, 1, 0]


@pytest.mark.parametrize("function", [lambda x: x @ x, lambda x: np.nan, lambda x: 1.0])
def test_an_equality_that_cannot_be_met_is_reported(function):
    result = minimize(sphere, BOX, constraints=NonlinearConstraint(function, -1, -1), max_evals=60)
    assert (result.success, result.nfev) == (False, 60)


@every_algorithm
@pytest.mark.parametrize("route", [{}, {"vectorized": True}, {"workers": map}])
def test_keep_feasible_spares_the_objective(name, route):
    seen = []

    def objective(x):
        seen.extend(np.atleast_2d(x).sum(axis=1))
        return sphere(x)

    def run(lowest):
        limit = LinearConstraint(np.ones(3), lowest, np.inf, keep_feasible=True)
        options = {"max_evals": 200, "seed": 0, "polish": True, **route}
        return minimize(objective, BOX, small(name), constraints=limit, **options)

    hopeless = run(99)
    assert (seen, hopeless.success, hopeless.nfev) == ([], False, 0)
    assert "No point was feasible" in hopeless.message
    result = run(3)
    assert (result.success, result.nfev) == (True, len(seen))
    assert min(seen) >= 3 - 1e-12


@every_algorithm
def test_tol_stops_a_converged_run(name):
    options = {"max_evals": 20_000, "seed": 0, "vectorized": True}
    result = minimize(lambda x: 1 + sphere(x), BOX[:2], small(name), tol=1e-3, **options)
    assert result.message == "The population has converged."
    assert result.nfev < 20_000
    assert result.fun < 1.01


@pytest.mark.parametrize("max_evals", [3_000, 4_500, 30_000])
@pytest.mark.parametrize(
    ("highest", "options", "least"),
    [
        (1000, {"integrality": True}, 1),
        (20, {"integrality": True}, 1),
        (1000, {"polish": False}, 1),
        (1000, {"constraints": LinearConstraint([1, 1, 1], 600, np.inf)}, 1 + 3 * 193**2),
    ],
)
def test_tol_stops_auto_at_the_minimum_and_not_on_a_slope(max_evals, highest, options, least):
    options = {"tol": 0.01, "max_evals": max_evals, "vectorized": True, **options}
    for seed in range(4):
        bounds = [(0, highest)] * 3
        result = minimize(lambda x: 1 + sphere(x - 7), bounds, "auto", seed=seed, **options)
        assert result.fun == pytest.approx(least, rel=0.01)
        assert result.nfev < min(max_evals, 8_000)


def test_tol_stops_at_a_minimum_of_zero_and_with_settlements_in_two_basins():
    options = {"tol": 1e-6, "seed": 0, "vectorized": True, "max_evals": 20_000}
    zero = minimize(sphere, BOX[:2], DE(population_size=20), **options)
    assert zero.nfev < 3000
    assert zero.fun < 1e-12
    wells = minimize(
        lambda x: (9 + (abs(x) - 4.5) ** 2 + x / 100)[:, 0], BOX[:1], "imde", **options
    )
    assert wells.nfev < 20_000
    assert np.ptp(wells.population) > 5


@every_algorithm
def test_the_polish_refines_the_best_within_the_budget(name):
    def run(polish):
        options = {"max_evals": 600, "seed": 0, "vectorized": True, "polish": polish}
        return minimize(lambda x: (x - 1) ** 2 @ [1, 1e3, 1e6], BOX, small(name), **options)

    polished = run(True)
    assert polished.nfev == 600
    assert polished.fun < 1e-8 < run(False).fun


def test_after_tol_the_polish_ends_the_run_and_respects_bounds_and_integers():
    def objective(x):
        return 1 + rosen(x[:2]) + (x[2] - 7) ** 2 + (x[3] - 0.3) ** 2

    options = {"integrality": [0, 0, 0, 1], "tol": 0.01, "polish": True, "seed": 0}
    result = minimize(objective, [(-5, 5)] * 4, DE(population_size=30), **options)
    assert_allclose(result.x, [1, 1, 5, 0], atol=1e-5)
    assert result.nfev < 5000


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, -np.inf, 1e308])
def test_the_polish_and_tol_survive_any_values(value):
    def cliff(x):
        return np.where(x[:, 0] < 1, value, -1e300 * np.exp(-sphere(x)))

    optimizer = Optimizer(BOX, "auto", max_evals=500, seed=0, tol=1e-12)
    while not optimizer.done:
        assert np.abs(optimizer.ask()).max() <= 5
        optimizer.tell(cliff(optimizer.ask()))
    assert optimizer.result.fun < 0


def test_callbacks_see_the_best_point():
    seen = []
    result = minimize(sphere, BOX, max_evals=300, seed=0, callbacks=seen.append)
    assert all(sphere(record.x) == record.fun == record["best_value"] for record in seen)
    assert_equal([seen[-1].x, seen[-1].nit, seen[-1].nfev], [result.x, result.nit, 300])
