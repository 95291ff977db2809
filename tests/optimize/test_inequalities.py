"""The polish of "auto" follows inequalities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from optuna_de import Optimizer, minimize
from optuna_de.optimize.polish.slopes import shortest_step
from tests.helpers import sphere

either_way = pytest.mark.parametrize("keep_feasible", [False, True])


def test_the_shortest_step_and_its_multipliers():
    normals = np.array([[-1.0, -1.0], [2.0, 0.0], [0.0, 1.0]])
    step, multipliers = shortest_step(normals, np.array([-4.0, 2.0, 9.0]))
    assert_allclose(step, [1, 3])
    assert_allclose(multipliers, [3, 1, 0])
    assert shortest_step(normals, np.array([-4.0, 2.0, 2.0])) is None


def test_each_finite_side_of_a_range_is_followed_beside_an_equality():
    limits = Bounds([0, 1, -np.inf], [4, 1, 2])
    options = {"constraints": limits, "max_evals": 300, "seed": 0}
    result = minimize(lambda x: sphere(x - [-3, 0, 7]), [(-9, 9)] * 3, "auto", **options)
    assert_allclose(result.x, [0, 1, 2], atol=1e-9)


@either_way
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_curved_edge_in_any_units(keep_feasible, scale):
    ball = NonlinearConstraint(
        lambda x: scale * (x @ x), -np.inf, scale, keep_feasible=keep_feasible
    )
    seen = []

    def total(x):
        seen.append(x @ x)
        return x.sum() / scale

    result = minimize(total, [(-2, 2)] * 9, "auto", constraints=ball, max_evals=900, seed=0)
    assert result.success
    assert result.fun * scale == pytest.approx(-3, abs=1e-6 if keep_feasible else 1e-9)
    assert (max(seen) <= 1) == keep_feasible


def test_an_objective_that_fails_beyond_the_edge():
    def total(x):
        return x.sum() if x @ x <= 1 else np.nan

    options = {"constraints": lambda x: x @ x - 1, "max_evals": 500, "seed": 0}
    assert minimize(total, [(-1, 1)] * 4, "auto", **options).fun == pytest.approx(-2, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_program_with_hundreds_of_inequalities(seed):
    """The line nearest to t^2 on [0, 1] is t - 1/8, and is off by 1/8."""
    t = np.linspace(0, 1, 201)

    def misses(x):
        errors = x[0] * t + x[1] - t**2
        return np.concatenate([errors, -errors]) - x[2]

    options = {"constraints": misses, "max_evals": 400, "seed": seed}
    result = minimize(lambda x: x[2], [(-3, 3)] * 3, "auto", **options)
    assert_allclose(result.x, [1, -1 / 8, 1 / 8], atol=1e-9)


@either_way
def test_an_inequality_beside_an_equality_and_a_bound(keep_feasible):
    limits = LinearConstraint([[1, 1, 1, 1], [1, 1, 0, 0]], [1, 0.8], [1, np.inf], keep_feasible)
    options = {"constraints": limits, "max_evals": 400, "seed": 0}
    result = minimize(lambda x: x**2 @ [1, 3, 1, 1] + x[3], [(0, 1)] * 4, "auto", **options)
    assert_allclose(result.x, [0.6, 0.2, 0.2, 0], atol=1e-6)


@either_way
def test_a_switch_that_leaves_a_real_only_its_bound(keep_feasible):
    """Each of three plants has a fixed cost, and makes nothing while it is off."""
    rows = np.vstack([np.hstack([-10 * np.eye(3), np.eye(3)]), [0, 0, 0, -1, -1, -1]])
    options = {"integrality": [1, 1, 1, 0, 0, 0], "max_evals": 1_200, "seed": 0}
    result = minimize(
        lambda x: x[:3] @ [3, 5, 9] + x[3:] ** 2 @ [1, 0.5, 0.2],
        [(0, 1)] * 3 + [(0, 10)] * 3,
        "auto",
        constraints=LinearConstraint(rows, -np.inf, [0, 0, 0, -4], keep_feasible),
        **options,
    )
    assert_allclose(result.x, [0, 0, 1, 0, 0, 4], atol=1e-6)


def test_the_polish_finds_a_feasible_region_that_nothing_else_has():
    options = {"constraints": lambda x: np.abs(x - 0.3) - 1e-6, "max_evals": 150, "seed": 0}
    assert not minimize(sphere, [(-5, 5)] * 4, "auto", polish=False, **options).success
    assert minimize(sphere, [(-5, 5)] * 4, "auto", **options).success


def test_the_result_does_not_depend_on_how_points_are_evaluated():
    rows = np.random.default_rng(0).standard_normal((5, 9))
    options = {"constraints": LinearConstraint(rows, -1, 1), "max_evals": 500, "seed": 0}
    options |= {"x0": np.zeros(9), "integrality": np.arange(9) < 2}
    first, *others = (
        minimize(lambda x: sphere(x - 1), [(-2, 2)] * 9, "auto", **options, **route)
        for route in ({}, {"vectorized": True}, {"workers": map})
    )
    assert_equal([result.x for result in others], [first.x] * 2)


def test_the_number_of_inequalities_that_are_told_may_change():
    optimizer, rng = (
        Optimizer([(-5, 5)] * 2, "auto", max_evals=400, seed=0),
        np.random.default_rng(0),
    )
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(sphere(x), np.tile(1 - x[:, :1], rng.integers(1, 3)))
    assert optimizer.result.fun == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("excess", [1e305, np.inf, np.nan])
def test_any_inequality_leaves_the_points_in_the_box(excess):
    optimizer = Optimizer([(-5, 5)] * 3, "auto", max_evals=300, seed=0, integrality=[0, 0, 1])
    while not optimizer.done:
        x = optimizer.ask()
        assert np.abs(x).max() <= 5
        optimizer.tell(sphere(x), np.where(x[:, 0] < 1, excess, 1e305 * (1 - x[:, 0])))
    assert optimizer.result.success


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("constraints", "outputs"), [(2, 1), (1, 2)])
def test_violations_may_add_up_to_more_than_a_float_holds(constraints, outputs):
    def wall(x):
        return [1e308 if x[0] < 1 else -1.0] * outputs

    options = {"constraints": [wall] * constraints, "max_evals": 400, "seed": 0}
    result = minimize(sphere, [(-5, 5)] * 2, "auto", **options)
    assert result.success
    assert result.fun == pytest.approx(1, abs=0.1)
