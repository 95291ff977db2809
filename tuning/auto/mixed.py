"""The mixed-integer benchmark: BBOB with half of its variables on grids."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.optimize import differential_evolution

from optuna_de.benchmarks import Problem, bbob_mixed
from tuning.auto import benchmark
from tuning.errors import Errors

BUDGETS = (100, 1_000)  # evaluations per variable
DIMS = (4, 10)
TUNE, REPORT = 1, 2  # BBOB's instances
RUNS = {TUNE: 3, REPORT: 5}


def scipy_de(problem: Problem, max_evals: int, seed: int) -> None:
    """SciPy's defaults, but a generation at a time, and with no early stop or polish."""
    differential_evolution(
        lambda columns: problem(columns.T),
        problem.bounds,
        integrality=problem.integrality,
        maxiter=max_evals,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=seed,
    )


def cma_with_margin(problem: Problem, max_evals: int, seed: int) -> None:
    """Restarts from a random place with twice the sample, until `bench` ends the run."""
    from cmaes import CMAwM

    rng, bounds, size = np.random.default_rng(seed), np.array(problem.bounds, float), None
    steps, low, widths = np.array(problem.integrality, float), bounds[:, 0], np.ptp(bounds, axis=1)
    while True:
        mean = low + widths * rng.uniform(0.2, 0.8, problem.dim)
        options = {"seed": rng.integers(2**31), "cov": np.diag((widths + steps) ** 2)}
        run, bests = CMAwM(mean, 0.2, bounds, steps, population_size=size, **options), []
        span = 10 + 30 * problem.dim // run.population_size
        # Its own test of flat values seldom fires, since the margin keeps drawing worse integers.
        while not run.should_stop() and (len(bests) < span or np.ptp(bests[-span:]) > 1e-11):
            points, raw = zip(*(run.ask() for _ in range(run.population_size)), strict=True)
            values = problem(np.array(points))
            run.tell(list(zip(raw, values, strict=True)))
            bests.append(values.min())
        size = 2 * run.population_size


METHODS = {"auto": "auto", "CMAwM": cma_with_margin, "L-SHADE": "lshade", "SciPy": scipy_de}


def errors(dim: int, instance: int, budget: int) -> Errors:
    problems = [bbob_mixed(number, dim, instance) for number in range(1, 25)]
    return benchmark.errors(f"mixed.{dim}-D", METHODS, problems, budget)


def run_missing(instance: int, jobs: int) -> None:
    for dim, budget in itertools.product(DIMS, BUDGETS):
        errors(dim, instance, budget).run_missing(list(METHODS), RUNS[instance], jobs)


def table(instance: int) -> str:
    """Each method's mean rank by mean error."""
    lines = [["budget", "variables", "runs", *METHODS], ["---"] * (3 + len(METHODS))]
    for budget, dim in itertools.product(BUDGETS, DIMS):
        stored = errors(dim, instance, budget)
        if runs := stored.shared_runs(RUNS[instance]):
            lines.append(
                [f"{budget:,} D", str(dim), str(runs), *benchmark.rank_cells(stored, runs)]
            )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
