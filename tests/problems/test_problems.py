import math
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from optuna_de import minimize
from optuna_de.benchmarks import (
    bbob,
    cec2014,
    cec2017,
    classic,
    classic_suite,
    engineering,
    external_suites,
    suite,
)
from tests.helpers import run_python

DIM = 4
POSITIONS = np.arange(1.0, DIM + 1)
MINIMISERS = {
    "dixon": 2 ** (2 / 2**POSITIONS - 1),
    "levy": 1,
    "mishra1": 1,
    "mishra2": 1,
    "penalty1": -1,
    "penalty2": 1,
    "qing": np.sqrt(POSITIONS),
    "quintic": 2,
    "rosenbrock": 1,
    "schwefel26": 420.968746,
    "styblinski_tang": -2.903534,
    "trid": POSITIONS * (DIM + 1 - POSITIONS),
}


@pytest.mark.parametrize("name", classic_suite.NAMES)
def test_classic_optima(name):
    problem = classic(name, DIM)
    low, high = np.transpose(problem.bounds)
    points = np.random.default_rng(0).uniform(low, high, (200, DIM))
    assert_allclose(problem(points)[:3], [problem(point) for point in points[:3]])
    assert problem(points).min() >= problem.optimum
    if name.startswith("composite"):
        found = minimize(
            problem, [(-2, 2)] * DIM, "lshade", vectorized=True, max_evals=12_000, seed=0
        )
        assert problem.optimum - 1e-9 <= found.fun <= problem(np.zeros(DIM)) + 1e-6
        return
    best = np.zeros(DIM) + MINIMISERS.get(name.removeprefix("shifted_"), 0)
    best += 0.2 * (high - low) * np.sin(POSITIONS) * name.startswith("shifted_")
    assert ((low <= best) & (best <= high)).all()
    assert problem(best) == pytest.approx(problem.optimum, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rothyp", 1 + 5),
        ("schwefel2", 1 + 9),
        ("sum2", 1 + 8),
        ("sumpow", 1 + 8),
        ("ackley", 20 - 20 * math.exp(-0.2 * math.sqrt(2.5))),
        ("dixon", 2 * 49),
        ("griewank", 5 / 4000 + 1 - math.cos(1) * math.cos(math.sqrt(2))),
        ("multimodal", 3 * 2),
        ("quartic", 1 + 32),
        ("rastrigin", 5),
        ("rosenbrock", 100),
        ("schwefel22", 3 + 2),
    ],
)
def test_classic_values_at_1_2(name, value):
    assert classic(name, 2)([1, 2]) == pytest.approx(value)


def test_the_composites_give_the_papers_values_at_the_origin():
    values = [classic(f"composite{number}")(np.zeros(30)) for number in (1, 2, 3, 4)]
    assert values == pytest.approx([0, 29, 32, 29])


@pytest.mark.parametrize(
    ("name", "table_4"),
    [
        ("speed_reducer", 2996.35),
        ("welded_beam", 1.7249),
        ("spring", 0.012665),
        ("pressure_vessel", 6059.7),
    ],
)
def test_engineering_optima(name, table_4):
    problem = engineering(name)
    options = {"constraints": problem.constraints, "integrality": problem.integrality}
    found = minimize(
        problem, problem.bounds, "de", vectorized=True, max_evals=50_000, seed=0, **options
    )
    assert problem.optimum == pytest.approx(table_4, rel=5e-5)
    assert found.fun == pytest.approx(problem.optimum, rel=1e-7)


def test_cec_suites_do_not_read_each_others_data():
    code = """
import sys, minionpy
functions = getattr(minionpy, f"CEC{sys.argv[1]}Functions")
print(*(functions(k, 10)([[1.0] * 10])[0] for k in (1, 5, 23)))
"""
    expected = {year: list(map(float, run_python(code, year).split())) for year in (2014, 2017)}
    for index, number in enumerate((1, 5, 23)):
        old, new = cec2014(number, 10), pickle.loads(pickle.dumps(cec2017(number, 10)))
        values = [problem(np.ones(10)) for problem in (old, new, old)]
        assert values == [expected[year][index] for year in (2014, 2017, 2014)]
    with pytest.raises(ValueError, match=r"shape \(n, 10\)"):
        cec2014(1, 10)(np.ones((2, 9)))


def test_bbob():
    import ioh

    assert bbob(3, 5, instance=2)(ioh.get_problem(3, 2, 5).optimum.x) == bbob(3, 5, 2).optimum


@pytest.mark.parametrize("number", [5, 10])  # the first has its optimum in a corner
def test_the_grids_of_mixed_bbob_pass_through_the_optimum(number):
    import ioh

    (problem,), best = suite("bbob_mixed", [number], 4), ioh.get_problem(number, 1, 4).optimum.x
    assert problem.bounds == [(0, 1), (0, 7), (-5, 5), (-5, 5)]
    assert problem.integrality == [True, True, False, False]
    points = [[first, second, *best[2:]] for first in range(2) for second in range(8)]
    errors = np.sort(pickle.loads(pickle.dumps(problem))(points)) - problem.optimum
    assert abs(errors[0]) < 1e-9 < errors[1]


def test_suites():
    sizes = {
        name: len(suite(name, dim=10)) for name in ("classic", "cec2014", "bbob", "engineering")
    }
    assert sizes == {"classic": 41, "cec2014": 30, "bbob": 24, "engineering": 4}
    assert [problem.optimum for problem in suite("cec2017", ["F3", 4], 10)] == [300, 400]


def test_a_missing_extra_names_the_install_line(monkeypatch):
    external_suites._minion.cache_clear()
    monkeypatch.setitem(sys.modules, "minionpy", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[benchmarks\]"'):
        cec2014(1)
