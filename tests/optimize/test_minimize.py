from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from optuna_de import DE, IMDE, Optimizer, minimize
from tests.helpers import sphere
from tests.variants import VARIANTS, WITH_SAMPLER

BOX = [(-5, 5)] * 3
COMMON = {"best_value", "diversity", "gini", "mean_f", "mean_cr", "population_size"}


class Counted:
    def __init__(self, function=sphere, fail_at=None, error=None):
        self.function, self.fail_at, self.error = function, fail_at, error
        self.points, self.values = [], []

    def __call__(self, x):
        if len(self.values) == self.fail_at:
            raise self.error
        self.points.append(x.copy())
        self.values.append(self.function(x))
        return self.values[-1]


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("budget", [1, 7, 613])
def test_the_budget_is_spent_exactly_and_the_best_is_reported(name, budget):
    objective = Counted()
    result = minimize(objective, BOX, name, max_evals=budget, seed=0)
    assert isinstance(result, OptimizeResult)
    assert result.nfev == len(objective.values) == result.history[-1]["nfev"] == budget
    assert (
        result.fun == min(objective.values) == sphere(result.x) == result.history[-1]["best_value"]
    )
    assert np.abs(objective.points).max() <= 5
    assert result.history[-1].keys() >= COMMON
    assert_equal(sphere(result.population), result.population_values)


@pytest.mark.parametrize("name", VARIANTS)
def test_one_seed_gives_one_run_by_every_route(name):
    options = {"max_evals": 900, "seed": 1}
    scalar = minimize(sphere, BOX, name, **options)
    assert_equal(
        dict(minimize(sphere, Bounds([-5] * 3, [5] * 3), name, vectorized=True, **options)),
        dict(scalar),
    )
    with ThreadPoolExecutor(3) as pool:
        assert_equal(
            dict(minimize(sphere, BOX, name, vectorized=True, workers=pool, **options)),
            dict(scalar),
        )
    optimizer = Optimizer(BOX, name, **options)
    while not optimizer.done:
        assert_equal(optimizer.ask(), optimizer.ask())
        optimizer.tell(sphere(optimizer.ask()))
    assert_equal(dict(optimizer.result), dict(scalar))
    other = minimize(sphere, BOX, name, max_evals=900, seed=2)
    assert other.history[0]["best_value"] != scalar.history[0]["best_value"]


@pytest.mark.parametrize(("screening", "name"), [(False, "auto"), (True, "imde")])
def test_the_default_algorithm(screening, name):
    options = {"max_evals": 54, "seed": 0, "screening": screening}
    assert_equal(
        dict(minimize(sphere, BOX, **options)), dict(minimize(sphere, BOX, name, **options))
    )
    assert_equal(Optimizer(BOX, **options).ask(), Optimizer(BOX, name, **options).ask())


def test_the_default_solves_a_convex_problem_whose_variables_interact():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]

    def bowl(x):
        return 1000 + ((x - 1) @ rotation) ** 2 @ np.logspace(0, 4, 10)

    assert minimize(bowl, [(-5, 5)] * 10, seed=0, vectorized=True).fun == pytest.approx(1000)


def test_processes_and_dask_give_the_same_result(dask_client):
    def run(workers):
        return dict(minimize(lambda x: float(x @ x), BOX, max_evals=120, seed=0, workers=workers))

    for workers in (2, dask_client, dask_client.get_executor()):
        assert_equal(run(workers), run(1))


def test_args_x0_integers_and_fixed_variables():
    objective = Counted(lambda x: sphere(x - [0.3, 2.4, 7]))
    bounds = [(-1, 1), (-2.5, 4), (7, 7)]
    result = minimize(
        objective, bounds, x0=[0.1, 3, 7], integrality=[0, 1, 0], max_evals=3000, seed=0
    )
    assert objective.points[0].tolist() == [0.1, 3, 7]
    assert {x[1] for x in objective.points} == {-2, -1, 0, 1, 2, 3, 4}
    assert_allclose(result.x, [0.3, 2, 7], atol=1e-3)
    shifted = minimize(lambda x, a, b: sphere(x - a) + b, BOX, args=(1, 10), max_evals=5000, seed=0)
    assert shifted.fun == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    ("constraints", "vectorized"),
    [
        (lambda x: 3 - x.sum(), False),
        (lambda x: 3 - x.sum(axis=1), True),
        ([lambda x: [1 - x[0], 1 - x[1]], lambda x: 1 - x[2]], False),
        (LinearConstraint([[1, 1, 1]], 3, np.inf), False),
        (NonlinearConstraint(lambda x: x.sum(), 3, 9), False),
    ],
)
def test_constraints(constraints, vectorized):
    result = minimize(
        sphere,
        BOX,
        "lshade",
        constraints=constraints,
        vectorized=vectorized,
        max_evals=4000,
        seed=0,
    )
    assert result.success
    assert 3 - 1e-9 <= result.fun < 3.01


def test_without_a_feasible_point_the_least_violation_wins():
    result = minimize(sphere, [(0, 1)], constraints=lambda x: 3 - x[0], max_evals=1000, seed=0)
    assert (result.success, result.violation) == (False, pytest.approx(2))
    assert "No point was feasible" in result.message


@pytest.mark.parametrize("name", VARIANTS)
def test_nan_is_never_the_best(name):
    def holed(x):
        return np.where(x[:, 0] < 1, np.nan, sphere(x))

    algorithm = VARIANTS[name](population_size=20)
    assert 1 <= minimize(holed, BOX, algorithm, vectorized=True, max_evals=3000, seed=0).fun < 1.5
    nothing = minimize(lambda x: np.nan, BOX, algorithm, max_evals=100)
    assert (nothing.success, nothing.fun) == (False, np.inf)


def test_a_target_or_a_callback_stops_the_run(capsys):
    reached = minimize(sphere, BOX, target=0.01, seed=0, progress_bar=True)
    assert reached.fun <= 0.01 < reached.history[-2]["best_value"]
    assert "best=" in capsys.readouterr().err
    seen = []
    stopped = minimize(
        sphere, BOX, "imde", callbacks=[seen.append, lambda record: record["generation"] == 3]
    )
    assert (stopped.nfev, stopped.nit) == (200, 3)
    assert_equal(seen, stopped.history)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("fail_at", [7, 130])
def test_an_error_carries_the_best_so_far(error, fail_at):
    objective = Counted(fail_at=fail_at, error=error)
    with pytest.raises(error) as caught:
        minimize(objective, BOX, seed=0)
    assert (caught.value.result.nfev, caught.value.result.fun) == (fail_at, min(objective.values))


def test_an_objective_may_write_to_its_argument():
    def vandal(x):
        value = sphere(x)
        x[:] = 99
        return value

    result = minimize(vandal, BOX, max_evals=200, seed=0)
    assert sphere(result.x) == result.fun


def test_a_long_history_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr("optuna_de.optimize.result.MAX_RECORDS", 20)
    result = minimize(sphere, BOX, DE(population_size=4), max_evals=404, seed=0)
    assert [record["generation"] for record in result.history] == [*range(0, 100, 8), 100]


@pytest.mark.parametrize("name", [*WITH_SAMPLER, "lsrtde"])
def test_screening_gets_further_on_a_small_budget(name):
    def run(screening):
        algorithm = VARIANTS[name](population_size=12)
        return minimize(sphere, BOX, algorithm, max_evals=84, seed=0, screening=screening).fun

    assert run(True) < run(False) / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\] is reversed: write \(1, 2\)"),
        ({"bounds": [(0, np.inf)]}, "finite range"),
        ({"bounds": [(0, None)]}, "finite range"),
        ({"bounds": (0, 1)}, "pair per variable"),
        ({"bounds": []}, "pair per variable"),
        ({"bounds": [(0.2, 0.8)], "integrality": [True]}, "holds no integer"),
        ({"integrality": [0, 2]}, "True or False for each"),
        ({"x0": [9, 0, 0]}, r"outside bounds\[0\]"),
        ({"x0": [0, 0]}, r"shape \(3,\)"),
        ({"x0": np.zeros((9, 3)), "algorithm": IMDE(population_size=8)}, "raise population_size"),
        ({"max_evals": 0}, "max_evals must be"),
        ({"seed": -1}, "seed must be"),
        ({"tol": -1}, "tol must be"),
        ({"polish": "yes"}, "polish must be"),
        ({"workers": 0}, "workers must be"),
        ({"fun": lambda x: x}, "pass vectorized=True"),
        ({"fun": np.sum, "vectorized": True}, "reduce along axis=1"),
        ({"fun": lambda x: None}, "must return real numbers"),
        ({"constraints": {"type": "ineq"}}, "constraints must be"),
    ],
)
def test_bad_input_says_what_to_change(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": sphere, "bounds": BOX} | options)


def test_a_wrong_tell_can_be_corrected():
    optimizer = Optimizer(BOX, "imde", max_evals=50)
    with pytest.raises(RuntimeError, match=r"ask\(\) before"):
        optimizer.tell([1.0])
    points = optimizer.ask()
    with pytest.raises(ValueError, match="each of 50 points"):
        optimizer.tell([1.0])
    optimizer.tell(sphere(points), constraints=1 - points[:, 0])
    assert optimizer.result.x[0] >= 1
    with pytest.raises(RuntimeError, match="budget is spent"):
        optimizer.ask()
