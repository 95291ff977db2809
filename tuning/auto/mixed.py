"""The mixed-integer benchmark: BBOB with half of its variables on grids."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.optimize import differential_evolution

from optuna_de.algorithms.auto import Auto
from optuna_de.benchmarks import Problem
from optuna_de.problems.external_suites import BBOB_NUMBERS, bbob_mixed
from tuning.auto import RESULTS
from tuning.auto.benchmark import rank_cells
from tuning.results_file import ResultsFile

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


def problems(dim: int, instance: int) -> list[Problem]:
    return [bbob_mixed(number, dim, instance) for number in BBOB_NUMBERS]


def results(dim: int) -> ResultsFile:
    return ResultsFile(RESULTS / f"mixed.{dim}-D.csv", 4, revisions={"auto": Auto().revision})


def run_missing(instance: int, jobs: int) -> None:
    """Goes seed by seed, so that an unfinished benchmark is a fair one of fewer runs."""
    for seed, dim, budget in itertools.product(range(RUNS[instance]), DIMS, BUDGETS):
        print(f"{dim}-D, {budget} D, seed {seed}", flush=True)
        results(dim).bench(
            problems(dim, instance),
            METHODS,
            max_evals=budget * dim,
            runs=1,
            seed=seed,
            jobs=jobs,
        )


def table(instance: int) -> str:
    """Each method's mean rank by mean error."""
    lines = [["budget", "variables", "runs", *METHODS], ["---"] * (3 + len(METHODS))]
    for budget, dim in itertools.product(BUDGETS, DIMS):
        stored, budgets = results(dim), {p.name: budget * dim for p in problems(dim, instance)}
        if runs := min(stored.count(name, budgets) for name in METHODS):
            ranks = stored.campaign(list(METHODS), budgets, runs).ranking()["mean_rank"]
            lines.append([f"{budget:,} D", str(dim), str(runs), *rank_cells(ranks[[*METHODS]])])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
