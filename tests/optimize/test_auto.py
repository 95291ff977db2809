import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from optuna_de import LSRTDE, Auto, MLflowTracker, Optimizer, VariantSampler, meta_tune, minimize
from optuna_de.benchmarks import Problem, bench
from tests.helpers import children, population, sphere

BOX = [(-5, 5)] * 4
QUICK = {"seed": 0, "vectorized": True}
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]


def rastrigin(x):
    return (x * x + 10 * (1 - np.cos(2 * np.pi * x))).sum(axis=1)


def test_a_success_overwrites_the_rings_next_place_and_joins_the_top():
    engine, rng = LSRTDE(population_size=4), np.random.default_rng(0)
    state = engine.start(population([0.4, 0.1, 0.3, 0.2], [4, 1, 3, 2]), rng)
    offspring = children([3, 3, 0, 2], [0.5, 0.6, 0.7, 0.8], [3, 5, 9, 0], cr=[0.5, 1, 1, 0.25])
    state = engine.select(state, offspring, 0.0, rng)
    assert state.recent.values.tolist() == [3, 0, 3, 4]
    assert state.population.values.tolist() == [0, 1, 2, 3]
    assert (state.next_place, state.success_rate) == (2, 0.5)
    # Gains of 1 and 3: (0.25 + 3 / 16) / (0.5 + 3 / 4) = 0.35, averaged with 1.
    assert_allclose(state.memory_cr, [0.675, 1, 1, 1, 1])


def test_the_success_rate_sets_f_and_the_realised_cr_is_reported():
    engine, rng = LSRTDE(), np.random.default_rng(0)
    state = engine.start(population(rng.random((500, 8)), rng.random(500)), rng)
    state = dataclasses.replace(state, success_rate=0.1, memory_cr=np.full(5, 0.3))
    offspring = engine.propose(state, np.arange(500), 0.0, rng)
    assert offspring.f.mean() == pytest.approx(0.5155, abs=0.003)  # 0.4 + 0.25 tanh(0.5)
    changed = (offspring.genes != state.recent.genes[offspring.slots]).mean(axis=1)
    assert (changed == offspring.cr).mean() > 0.99


@pytest.mark.parametrize(("budget", "size"), [(2_000, 20), (100_000, 174)])
def test_the_population_is_sized_to_the_budget(budget, size):
    # ARRDE's rule at 7,000 evaluations per variable: 10 (2 + 5.756 log10(70)^1.609) = 174.
    options = {"bounds": [(0, 1)] * 10, "max_evals": budget}
    assert len(Optimizer(algorithm=Auto(engine_share=0.7), **options).ask()) == size
    assert len(Optimizer(x0=np.zeros((500, 10)), **options).ask()) == 500


@pytest.mark.parametrize("variant", [Auto, LSRTDE])
def test_every_setting_is_checked_and_documented(variant):
    for field in dataclasses.fields(variant):
        with pytest.raises(ValueError, match=field.name):
            variant(**{field.name: -3})
        assert f"{field.name}:" in variant.__doc__


def test_cma_es_solves_a_rotated_ridge_that_has_no_gradient():
    def ridge(x):
        return np.abs((x - 1) @ ROTATION) @ [1, 10, 100, 1000]

    assert minimize(ridge, BOX, "auto", max_evals=4000, polish=False, **QUICK).fun < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_cma_es_reaches_a_corner_without_the_polish(seed):
    slopes, options = np.array([1, -1] * 5), {"max_evals": 2000, "polish": False, "seed": seed}
    result = minimize(lambda x: x @ slopes, [(0, 1)] * 10, "auto", vectorized=True, **options)
    assert result.fun < -5 + 1e-3


def test_the_sweep_finds_a_better_basin_at_any_scale():
    def fine_and_coarse(x):
        return rastrigin(x * [1, 1, 30, 30])

    # The engine has one generation, so the best point stays x0, a basin off in each variable.
    start, options = [0.995, -0.995, 0.995 / 30, -0.995 / 30], {"polish": False, **QUICK}
    algorithm = Auto(engine_share=0.01, population_size=40)
    result = minimize(fine_and_coarse, BOX, algorithm, x0=start, max_evals=6000, **options)
    assert result.fun < 0.9


def test_a_long_run_finds_the_best_basin_and_spends_the_rest_on_restarts():
    result = minimize(lambda x: 1 + rastrigin(x - 1), BOX, "auto", max_evals=20_000, **QUICK)
    assert result.fun == pytest.approx(1, abs=1e-10)
    assert (result.nfev, result.history[-1]["restarts"] > 0) == (20_000, True)


@pytest.mark.parametrize("budget", [1_000, 8_000])
def test_constraints_and_integers(budget):
    options = {"constraints": lambda x: 3 - x[:, :2].sum(axis=1), "integrality": [0, 0, 1, 1]}
    result = minimize(
        lambda x: sphere(x - [0, 0, 2.2, -9]), BOX, "auto", max_evals=budget, **options, **QUICK
    )
    assert_allclose(result.x, [1.5, 1.5, 2, -5], atol=0.05)


@pytest.mark.parametrize("bounds", [[(-5, 5)], [(2, 2), (2, 2)], [(0, 1e-9), (-1e12, 1e12)]])
@pytest.mark.parametrize("integrality", [False, True])
def test_odd_boxes(bounds, integrality):
    result = minimize(sphere, bounds, "auto", max_evals=600, integrality=integrality, **QUICK)
    assert result.nfev == 600
    assert result.fun <= result.history[0]["best_value"]


def test_it_is_tracked_benchmarked_and_tuned(store):
    result = minimize(sphere, BOX, "auto", max_evals=300, callbacks=MLflowTracker(), **QUICK)
    run = store.only_run()
    assert (run.data.params["algorithm"], run.data.params["polish"]) == ("auto", "True")
    assert store.history(run, "best_value")[-1] == (300, result.fun)
    problem = Problem("sphere", sphere, BOX, optimum=0)
    options = {"max_evals": 300, "directory": None, "progress_bar": False}
    campaign = bench(problem, ["auto", "L-SRTDE"], runs=2, report=False, **options)
    assert_equal(campaign.errors("auto", "sphere"), [0, 0])
    tuning = meta_tune("auto", problem, sweep={"polish_share": [0, 0.4]}, runs=2, **options)
    assert tuning.table.set_index("polish_share")["score"].idxmin() == 0.4


def test_it_has_neither_a_sampler_nor_screening():
    with pytest.raises(ValueError, match="sampler"):
        VariantSampler(Auto())
    with pytest.raises(ValueError, match="does not screen"):
        minimize(sphere, BOX, "auto", screening=True)
