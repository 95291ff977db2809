"""Sweeps of `Auto`'s settings, one at a time, on CEC 2014 and BBOB instance 1."""

from __future__ import annotations

from optuna_de import meta_tune
from optuna_de.benchmarks import suite
from tuning.auto import RESULTS
from tuning.auto.ablations import SpreadAuto

RUNS = 2
# Each setting's values, and the evaluations per variable at which it matters.
SWEEPS: dict[str, tuple[list[float], int]] = {
    "population_size": ([10, 20], 5_000),  # per variable; ARRDE's rule gives 15
    "engine_share": ([0.5, 0.7, 0.9, 1.0], 5_000),
    "ordered_from": ([0.4, 0.7, 1.0], 5_000),
    "jitter": ([0.0, 0.2, 0.4, 0.6], 5_000),
    "polish_share": ([0.0, 0.25, 0.4, 0.55], 200),
    "d_i": ([0.0, 0.1], 5_000),
}
_COSTLY = (6, 26, 27)  # built on Weierstrass's function, they take as long as all the rest


def sweep(name: str, dim: int, runs: int, jobs: int) -> str:
    """Runs one sweep and stores its summary."""
    values, budget = SWEEPS[name]
    if name == "population_size":
        values = [value * dim for value in values]
    numbers = [number for number in range(1, 31) if number not in _COSTLY]
    problems = suite("cec2014", numbers, dim) + suite("bbob", dim=dim)
    tuning = meta_tune(
        SpreadAuto() if name == "d_i" else "auto",
        problems,
        sweep={name: values},
        max_evals=budget * dim,
        runs=runs,
        jobs=jobs,
        progress_bar=False,
    )
    summary = (
        f"{len(problems)} problems in {dim}-D, {budget} D evaluations, runs={runs}\n{tuning}\n"
    )
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.{dim}-D.txt").write_text(summary)
    return summary
