"""The problems on which the polish was tuned for inequalities: pymoo's copy of CEC 2006."""

from __future__ import annotations

from typing import Any

import numpy as np

from optuna_de.benchmarks import Problem, bench
from tuning.auto import RESULTS

NUMBERS = (1, 4, 6, 7, 8, 9, 10, 16, 18, 19, 24)  # those with inequalities only, but for 2 and 12
_GRID_SIZE = 20
BUDGET, RUNS = 200, 5  # evaluations per variable, and seeds


def cec2006(number: int, is_mixed: bool) -> Problem:
    """In a mixed one, a third of the variables lie on grids that pass through the optimum."""
    from pymoo.problems import get_problem

    source = get_problem(f"g{number}")
    best = np.atleast_2d(source.pareto_set())[0]
    on_grid = is_mixed & (np.arange(source.n_var) % 3 == 0)
    steps = np.where(on_grid, (source.xu - source.xl) / _GRID_SIZE, 1.0)
    origin = best * on_grid

    def outputs(points: np.ndarray, name: str) -> Any:
        with np.errstate(all="ignore"):
            return source.evaluate(origin + points * steps, return_values_of=[name])

    return Problem(
        f"g{number}" + "_mixed" * is_mixed,
        lambda points: outputs(points, "F"),
        list(zip((source.xl - origin) / steps, (source.xu - origin) / steps, strict=True)),
        float(np.min(source.pareto_front())),
        constraints=lambda points: outputs(points, "G"),
        integrality=on_grid.tolist(),
    )


def _solved(problem: Problem) -> int:
    """The runs that come within a millionth of the optimum's size, or of 1 if that is larger."""
    campaign = bench(
        problem,
        "auto",
        max_evals=BUDGET * problem.dim,
        runs=RUNS,
        tolerance=1e-6 * max(abs(problem.optimum), 1.0),
        directory=None,
        report=False,
        progress_bar=False,
    )
    return sum(run.error == 0 for run in campaign.runs)


def summary() -> str:
    """Runs "auto" on every problem, and stores the counts."""
    lines = [f"runs solved of {RUNS} at {BUDGET} D evaluations: real, mixed"]
    for number in NUMBERS:
        real, mixed = (_solved(cec2006(number, is_mixed)) for is_mixed in (False, True))
        lines.append(f"g{number}: {real}, {mixed}")
    (RESULTS / "constrained.txt").write_text(text := "\n".join(lines) + "\n")
    return text
