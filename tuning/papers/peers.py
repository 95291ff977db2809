"""Other libraries' optimizers, as solvers for `bench`, with a static penalty where infeasible."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from optuna_de.benchmarks import Problem


def _penalised(problem: Problem, points: Any) -> np.ndarray:
    asked = np.array(points)
    x = asked.clip(*np.transpose(problem.bounds))  # RDEx's Cauchy noise leaves the box
    violations = np.abs(asked - x).sum(axis=1)
    if problem.integrality:
        x = np.where(problem.integrality, np.round(x), x)
    if problem.constraints is not None:
        violations += np.maximum(problem.constraints(x), 0).sum(axis=1)
    return problem(x) + 1e9 * violations


def scipy_de(problem: Problem, max_evals: int, seed: int) -> None:
    """SciPy's defaults, but a generation at a time, and with no early stop or polish."""
    differential_evolution(
        lambda columns: _penalised(problem, columns.T),
        problem.bounds,
        maxiter=max_evals,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=seed,
    )


def _minion(name: str, problem: Problem, max_evals: int, seed: int) -> None:
    import minionpy

    # x_tol would end the others early, but it is what makes RCMAES restart.
    options: dict[str, Any] = {} if name == "RCMAES" else {"x_tol": -1.0}
    if name == "LSHADE":
        options["population_size"] = 18 * problem.dim  # the paper's; minionpy's default is 5 D
    getattr(minionpy, name)(
        lambda rows: _penalised(problem, rows).tolist(),
        list(problem.bounds),
        maxevals=max_evals,
        seed=seed,
        options=options,
    ).optimize()


MINION_LSHADE = partial(_minion, "LSHADE")
RESTARTING_PEERS = {name: partial(_minion, name) for name in ("ARRDE", "RCMAES")}
PEERS = {
    "SciPy": scipy_de,
    "jSO": partial(_minion, "jSO"),
    "L-SRTDE": partial(_minion, "LSRTDE"),
    "RDEx": partial(_minion, "RDEX"),
}
