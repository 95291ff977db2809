"""The report benchmark: CEC 2017, BBOB instance 2 and the engineering problems."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import pandas as pd

from optuna_de.algorithms.auto import Auto
from optuna_de.benchmarks import Problem, bbob, suite
from tuning.auto import RESULTS
from tuning.papers.peers import PEERS, RESTARTING_PEERS
from tuning.results_file import ResultsFile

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


def _results(dim: int) -> ResultsFile:
    return ResultsFile(RESULTS / f"{dim}-D.csv", 4, revisions={"auto": Auto().revision})


def run_missing(
    names: Sequence[str], budgets: Sequence[int], dims: Sequence[int], runs: int, jobs: int
) -> None:
    """Goes seed by seed, so that an unfinished benchmark is a fair one of fewer runs."""
    for seed, dim, budget in itertools.product(range(runs), dims, budgets):
        print(f"{dim}-D, {budget} D, seed {seed}", flush=True)
        for size, alike in itertools.groupby(
            itertools.chain(*suites(dim).values()), lambda p: p.dim
        ):
            _results(dim).bench(
                list(alike),
                {name: METHODS[name] for name in names},
                max_evals=budget * size,
                runs=1,
                seed=seed,
                jobs=jobs,
            )


def tables() -> str:
    """Each method's mean rank by mean error, in all and by suite."""
    lines = [["budget", "problems", "runs", *METHODS], ["---"] * (3 + len(METHODS))]
    for budget, dim in itertools.product(BUDGETS, DIMS):
        results, groups = _results(dim), suites(dim)
        groups = {f"**all in {dim}-D**": list(itertools.chain(*groups.values())), **groups}
        budgets = [{p.name: budget * p.dim for p in problems} for problems in groups.values()]
        if runs := min(results.count(name, budgets[0]) for name in METHODS):
            for label, own in zip(groups, budgets, strict=True):
                ranks = results.campaign(list(METHODS), own, runs).ranking()["mean_rank"]
                cells = rank_cells(ranks[list(METHODS)])
                lines.append([f"{budget:,} D", f"{label} ({len(own)})", str(runs), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def rank_cells(ranks: pd.Series) -> list[str]:
    return [f"**{rank:.2f}**" if rank == ranks.min() else f"{rank:.2f}" for rank in ranks]
