"""What "auto" does with integers: the margin, the neighbours in the polish, and no repeats."""

import itertools
import pickle
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import LinearConstraint
from scipy.special import gammaln
from scipy.stats import norm

from optuna_de import Auto, Optimizer, minimize
from optuna_de.algorithms.cmaes import Gaussian
from tests.helpers import sphere
from tests.optimize.test_checkpoint import PATH, stopping_after

# Its polish starts after the first four points.
ONLY_POLISH = Auto(polish_share=1, population_size=4)


def calls_of(function, bounds, algorithm="auto", **options):
    calls = []

    def recorded(x):
        calls.append(tuple(x))
        return function(x)

    return minimize(recorded, bounds, algorithm, **{"seed": 0} | options), calls


def narrow_gaussian(mean):
    return Gaussian.around(np.array(mean), 1e-6 * np.eye(2), 10, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("mean", "low", "high"), [(0.52, 0.5, 0.6), (0.03, -0.1, 0.1), (1.0, 0.9, 1.1)]
)
def test_the_margin_leaves_each_side_its_chance_and_the_reals_alone(mean, low, high):
    before = narrow_gaussian([mean, 0.3])
    after = before.with_margin(np.array([0]), np.array([10.0]))
    spread = norm(after.mean[0], after.sigma * after.factor[0, 0])
    assert spread.sf(high) == pytest.approx(1 / 40)
    assert spread.cdf(low) == pytest.approx(1 / 40)
    assert_equal(after.genes[:, 1], before.genes[:, 1])


def test_a_wide_distribution_needs_no_margin():
    before = narrow_gaussian([0.52, 0.3])
    after = before.with_margin(np.array([0]), np.array([1e7]))
    assert_allclose(after.genes, before.genes, rtol=0, atol=1e-12)


def test_cma_es_leaves_the_integers_that_it_starts_on():
    def objective(x):
        return sphere(x - [9, 3, 0.5, 0.5])

    # The engine hands over eight points that all but agree.
    start = np.array([5, 5, 0.5, 0.5]) + np.outer(np.arange(8), [0, 0, 1e-6, 0])
    options = {"integrality": [1, 1, 0, 0], "x0": start, "polish": False, "max_evals": 400}
    for seed in range(3):
        result = minimize(objective, [(0, 10)] * 4, "auto", seed=seed, **options)
        assert result.x[:2].tolist() == [9, 3]
        assert result.history[-1]["restarts"] == 0


@pytest.mark.parametrize("seed", range(5))
def test_an_integer_and_a_real_that_must_move_together(seed):
    waits = np.random.default_rng(0).gamma(7, 1.5, 2000)
    mean, log_mean = waits.mean(), np.log(waits).mean()

    def misfit(x):
        stages, scale = x
        return mean / scale - (stages - 1) * log_mean + gammaln(stages) + stages * np.log(scale)

    options = {"integrality": [1, 0], "max_evals": 500, "seed": seed}
    result = minimize(misfit, [(1, 30), (0.01, 10)], "auto", **options)
    assert_allclose(result.x, [7, mean / 7], rtol=1e-5)


def test_the_polish_follows_a_valley_across_hundreds_of_integers():
    def valley(x):
        return (x[0] - 700) ** 2 + 1e8 * (x[1] - x[0] / 1000) ** 2

    options = {"integrality": [1, 0], "x0": [100, 0.1], "max_evals": 400, "seed": 0}
    result = minimize(valley, [(0, 1000), (0, 1)], ONLY_POLISH, **options)
    assert_allclose(result.x, [700, 0.7], atol=1e-7)


@pytest.mark.parametrize("integrality", [True, [1, 1, 0, 0]])
def test_the_polish_leaves_several_wide_integers_to_cma_es(integrality):
    def bowl(x):
        return sphere(x / 1e9 - [0.3, 0.7, 0.2, 0.55])

    options = {"integrality": integrality, "max_evals": 1_200, "seed": 0}
    assert minimize(bowl, [(0, 1e9)] * 4, "auto", **options).fun < 1e-17


def test_tol_ends_a_run_around_a_minimum_of_zero():
    options = {"integrality": [1, 1, 0, 0], "tol": 1e-2, "max_evals": 1_900, "seed": 0}
    result = minimize(lambda x: sphere(x - 2), [(-10, 10)] * 4, "auto", **options)
    assert result.message == "The population has converged."
    assert result.fun < 1e-12


def test_the_polish_moves_two_integers_at_once():
    total = LinearConstraint([1, 1, 1], 90, 90)
    options = {"integrality": True, "x0": [30, 30, 30], "constraints": total, "max_evals": 150}
    result, _ = calls_of(lambda x: sphere(x - [36, 24, 30]), [(0, 90)] * 3, ONLY_POLISH, **options)
    assert result.x.tolist() == [36, 24, 30]


@pytest.mark.parametrize("max_evals", [500, 2_500])  # the second has the engine and the sweep
@pytest.mark.parametrize("integrality", [True, [1, 1, 1, 0, 0]])
def test_no_point_is_scored_twice(max_evals, integrality):
    def rippled(x):
        return np.sum((x - (2, 5, 8, 11, 20)) ** 2 + 3 * np.sin(1.7 * x))

    _, calls = calls_of(rippled, [(0, 20)] * 5, integrality=integrality, max_evals=max_evals)
    assert len(set(calls)) == len(calls) == max_evals


@pytest.mark.parametrize("binaries", [1, 3])
@pytest.mark.parametrize("centre", [0.7, 9])  # the second puts the best real on its bound
def test_no_point_is_scored_twice_when_the_integers_have_few_combinations(binaries, centre):
    bounds = [(0, 1)] * binaries + [(-5, 5)]
    options = {"integrality": [1] * binaries + [0], "max_evals": 2_000}
    _, calls = calls_of(lambda x: 1 + sphere(x - centre), bounds, **options)
    assert len(set(calls)) == len(calls) == 2_000


@pytest.mark.parametrize("bounds", [[(-60, 60)], [(0, 1)] * 7, [(-3, 3), (2, 2), (0, 20)]])
@pytest.mark.parametrize("spare", [0, 50])
def test_a_small_grid_is_tried_in_full(bounds, spare):
    grid = set(itertools.product(*(range(low, high + 1) for low, high in bounds)))
    _, calls = calls_of(sphere, bounds, integrality=True, max_evals=len(grid) + spare)
    assert (set(calls), len(calls)) == (grid, len(grid) + spare)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(-2, 2), st.integers(0, 3)), min_size=1, max_size=20))
def test_repeats_and_only_repeats_move_to_untried_points(rows):
    _, calls = calls_of(sphere, [(-2, 2), (0, 3)], integrality=True, x0=rows, max_evals=len(rows))
    assert len(set(calls)) == len(rows)
    assert set(calls) <= set(itertools.product(range(-2, 3), range(4)))
    assert all(calls[rows.index(row)] == row for row in rows)


def test_a_repeat_moves_one_step_and_minus_zero_is_zero():
    options = {"integrality": [1, 0], "x0": [[-0.0, 0.25], [0.0, 0.25]], "max_evals": 2}
    _, calls = calls_of(sphere, [(-50, 50), (-1, 1)], **options)
    assert np.abs(calls).tolist() == [[0, 0.25], [1, 0.25]]


@pytest.mark.parametrize("real", [-1, 0.3, 2])
def test_a_repeat_steps_a_real_once_its_integers_are_all_tried(real):
    guesses = np.tile([[0, 7, real], [1, 7, real]], (50, 1))
    options = {"integrality": [1, 0, 0], "x0": guesses, "max_evals": 100}
    _, calls = calls_of(sphere, [(0, 1), (7, 7), (-1, 2)], **options)
    assert len(set(calls)) == 100
    assert_equal(np.array(calls)[:, :2], guesses[:, :2])
    assert all(-1 < call[2] < 2 for call in calls[2:])


def test_the_memory_of_tried_points_is_bounded(monkeypatch):
    monkeypatch.setattr("optuna_de.optimize.repeats._MOST_REMEMBERED", 20)
    minimize(sphere, [(0, 99)] * 2, integrality=True, max_evals=300, seed=0, checkpoint=PATH)
    with np.load(PATH) as stored:
        assert 0 < len(stored["progress.tried"]) < 50


def mixed_run(objective, algorithm="auto", **options):
    limits = LinearConstraint([[1, 1, 1, 1], [1, -1, 0, 3]], [4.5, -np.inf], [9, 1], True)
    options |= {"integrality": [1, 1, 0, 0], "max_evals": 300, "seed": 0, "constraints": limits}
    return minimize(objective, [(-5, 5)] * 4, algorithm, **options)


# The horizon gives it an engine and a sweep.
@pytest.mark.parametrize("algorithm", ["auto", Auto(horizon=2_000, engine_share=0.1)])
def test_a_resumed_run_equals_one_never_stopped(algorithm):
    resumed = None
    while resumed is None:
        with suppress(KeyboardInterrupt):
            resumed = mixed_run(stopping_after(7), algorithm, checkpoint=PATH)
    assert_equal(dict(resumed), dict(mixed_run(sphere, algorithm)))


def test_a_resumed_run_steps_the_same_reals():
    arguments = [(0, 1), (-5, 5)], Auto(horizon=1_000, engine_share=0.1)
    options = {"integrality": [1, 0], "max_evals": 300, "seed": 0}
    resumed = None
    while resumed is None:
        with suppress(KeyboardInterrupt):
            resumed = minimize(stopping_after(23), *arguments, checkpoint=PATH, **options)
    assert_equal(dict(resumed), dict(minimize(sphere, *arguments, **options)))


def test_a_resumed_run_ends_its_last_generation_before_tol_stops_it():
    options = {"integrality": True, "tol": 1e-2, "max_evals": 400, "seed": 0}
    whole = minimize(sphere, [(0, 1)], "auto", **options)
    with pytest.raises(KeyboardInterrupt):
        minimize(stopping_after(whole.nfev - 1), [(0, 1)], "auto", checkpoint=PATH, **options)
    assert_equal(dict(minimize(sphere, [(0, 1)], "auto", checkpoint=PATH, **options)), dict(whole))


def test_ask_and_tell_match_minimize_even_if_pickled_at_every_step():
    bounds, options = [(-5, 5)] * 3, {"integrality": [1, 0, 0], "max_evals": 300, "seed": 0}

    def outside(x):
        return 7.5 - x.sum(axis=1)

    optimizer = Optimizer(bounds, "auto", **options)
    while not optimizer.done:
        points, optimizer = optimizer.ask(), pickle.loads(pickle.dumps(optimizer))
        optimizer.tell(sphere(points), outside(points))
    result = minimize(sphere, bounds, "auto", constraints=outside, vectorized=True, **options)
    assert_equal(dict(optimizer.result), dict(result))
    assert result.fun == pytest.approx(19.125, abs=1e-9)
