"""Sweeps of `Auto`'s settings, one at a time, on CEC 2014 and BBOB instance 1."""

from __future__ import annotations

from optuna_de import meta_tune
from optuna_de.benchmarks import suite
from tuning.auto import RESULTS
from tuning.auto.ablations import SpreadAuto

DIM = 10
RUNS = 2
# Each setting's values, and the evaluations per variable at which it matters.
SWEEPS = {
    "engine_share": ([0.5, 0.7, 0.9, 1.0], 5_000),
    "ordered_from": ([0.4, 0.7, 1.0], 5_000),
    "jitter": ([0.0, 0.2, 0.4, 0.6], 5_000),
    "polish_share": ([0.0, 0.25, 0.4, 0.55], 200),
    "d_i": ([0.0, 0.1], 5_000),
}
_COSTLY = (6, 26, 27)  # built on Weierstrass's function, they take as long as all the rest


def sweep(name: str, runs: int, jobs: int) -> str:
    """Runs one sweep and stores its summary."""
    values, budget = SWEEPS[name]
    numbers = [number for number in range(1, 31) if number not in _COSTLY]
    problems = suite("cec2014", numbers, DIM) + suite("bbob", dim=DIM)
    tuning = meta_tune(
        SpreadAuto() if name == "d_i" else "auto",
        problems,
        sweep={name: values},
        max_evals=budget * DIM,
        runs=runs,
        jobs=jobs,
        progress_bar=False,
    )
    summary = (
        f"{len(problems)} problems in {DIM}-D, {budget} D evaluations, runs={runs}\n{tuning}\n"
    )
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.txt").write_text(summary)
    return summary
