"""The report benchmark: CEC 2017, BBOB instance 2 and the engineering problems."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from optuna_de.benchmarks import Problem, bbob, suite
from tuning.auto import RESULTS
from tuning.errors import Errors
from tuning.papers.peers import PEERS, RESTARTING_PEERS
from tuning.store import Store

BUDGETS = (200, 5_000, 10_000)  # evaluations per variable
DIMS = (10, 30)
RUNS = 5
METHODS = {
    "auto": "auto",
    **{name: PEERS[name] for name in ("RDEx", "L-SRTDE", "jSO")},
    **RESTARTING_PEERS,
    "SciPy": PEERS["SciPy"],
}


def suites(dim: int) -> dict[str, list[Problem]]:
    """The engineering problems have 3 to 7 variables, and count among those of 10."""
    return {
        "CEC 2017": suite("cec2017", [1, *range(3, 31)], dim),  # its authors withdrew F2
        "BBOB": [bbob(number, dim, instance=2) for number in range(1, 25)],
        **({"engineering": suite("engineering")} if dim == 10 else {}),
    }


def errors(name: str, methods: Mapping[str, Any], problems: list[Problem], budget: int) -> Errors:
    """In the file `name`, after `budget` evaluations per variable."""
    store = Store(RESULTS / f"{name}.csv", digits=4)
    return Errors(store, methods, problems, per_variable=budget, column=f"error@{budget}D")


def run_missing(
    names: Sequence[str], budgets: Sequence[int], dims: Sequence[int], runs: int, jobs: int
) -> None:
    for dim, budget in itertools.product(dims, budgets):
        problems = list(itertools.chain(*suites(dim).values()))
        errors(f"{dim}-D", METHODS, problems, budget).run_missing(names, runs, jobs)


def tables() -> str:
    """Each method's mean rank by mean error, in all and by suite."""
    lines = [["budget", "problems", "runs", *METHODS], ["---"] * (3 + len(METHODS))]
    for budget, dim in itertools.product(BUDGETS, DIMS):
        groups = suites(dim)
        every = list(itertools.chain(*groups.values()))
        if runs := errors(f"{dim}-D", METHODS, every, budget).shared_runs(RUNS):
            for label, problems in {f"**all in {dim}-D**": every, **groups}.items():
                cells = rank_cells(errors(f"{dim}-D", METHODS, problems, budget), runs)
                lines.append([f"{budget:,} D", f"{label} ({len(problems)})", str(runs), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def rank_cells(stored: Errors, runs: int) -> list[str]:
    labels = list(stored.methods)
    ranks = stored.campaign(labels, runs).ranking()["mean_rank"][labels]
    return [f"**{rank:.2f}**" if rank == ranks.min() else f"{rank:.2f}" for rank in ranks]
