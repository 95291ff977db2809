"""The papers' own figures, and MIDE's table of complexity."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from optuna_de import minimize, plots
from optuna_de.benchmarks import Campaign, Problem, RunResult, statistics, suite
from tuning.papers.experiments import EXPERIMENTS

IMAGES = Path(__file__).parents[2] / "docs" / "images"


def _one_run_each(algorithm: str, problems: list[Problem], max_evals: int) -> Campaign:
    """A campaign with some 500 records of each run, where `bench` keeps 25."""
    runs = []
    for problem in problems:
        result = minimize(
            problem, problem.bounds, algorithm, max_evals=max_evals, seed=0, vectorized=True
        )
        trace = result.history[:: max(1, len(result.history) // 500)]
        error = result.fun - problem.optimum
        runs.append(RunResult(algorithm, problem.name, 0, error, result.nfev, 0.0, trace))
    return Campaign(runs)


def figures() -> Iterator[tuple[str, Figure]]:
    """Each figure with its file's name. That of D_I waits for the runs of `de_edm_d_i`."""
    # The first four are the paper's. The others have negative values, where the index and CR part.
    names = ["ackley", "rothyp", "composite1", "shifted_ackley", "styblinski_tang", "trid"]
    imde = _one_run_each("imde", suite("classic", names, dim=10), 20_000)
    yield "imde_cr_against_gini", plots.cr_against_gini(imde)
    mide = _one_run_each("mide", suite("cec2014", [1, 10, 18, 27]), 300_000)
    yield "mide_population_diversity", plots.population_diversity(mide)
    problems = [*suite("cec2014", [1, 30], dim=10), *suite("cec2017", [1, 30], dim=10)]
    de_edm = _one_run_each("de-edm", problems, 1_000_000)
    yield "de_edm_closest_neighbour", plots.closest_neighbour_distance(de_edm)
    if sweep := EXPERIMENTS["de_edm_d_i"].campaign():
        yield "de_edm_success_rates", plots.success_rates(sweep)


def complexity() -> pd.DataFrame:
    """MIDE's Table III, for those of its algorithms that we have. It needs a quiet machine."""
    rows = []
    for name in ("cec2014", "cec2017"):
        for dim in (30, 50):
            (problem,) = suite(name, [18], dim)
            for algorithm in ("de", "jade", "mpede", "mide"):
                times = statistics.cec_complexity(algorithm, problem)
                labels = {"suite": name, "dim": dim, "algorithm": algorithm}
                rows.append(labels | times._asdict() | {"ratio": times.ratio})
    return pd.DataFrame(rows)
