"""What `minimize(screening=True)` gains, on the benchmark's report functions of BBOB.

python -m tuning.screening
"""

from __future__ import annotations

import numpy as np

from optuna_de import IMDE, minimize
from optuna_de.benchmarks import Problem, bbob
from tuning.benchmark.tasks import BBOB_FUNCTIONS

SMALL = IMDE(population_size=10, gini="shifted", dither="child")


def median_error(problem: Problem, screening: bool) -> float:
    results = (
        minimize(problem, problem.bounds, SMALL, max_evals=100, seed=seed, screening=screening)
        for seed in range(3)
    )
    return max(float(np.median([result.fun for result in results])) - problem.optimum, 1e-8)


if __name__ == "__main__":
    problems = [bbob(f, dim, instance=2) for dim in (6, 16) for f in BBOB_FUNCTIONS]
    ratios = np.array([median_error(p, True) / median_error(p, False) for p in problems])
    print(
        f"With screening the error is {np.exp(np.log(ratios).mean()):.3g} of that without, "
        f"and lower on {np.count_nonzero(ratios < 1)} of {len(ratios)} problems."
    )
