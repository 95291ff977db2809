"""The report benchmark: CEC 2017, BBOB instance 2 and the engineering problems.

Each contender's file has a row per budget, dimension and suite. Its last column holds a run per
seed, parted by "|", and each run an error per problem, to four digits.
"""

from __future__ import annotations

import csv
import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from optuna_de.benchmarks import Problem, bbob, bench, suite
from tuning.auto import RESULTS
from tuning.papers.peers import PEERS, RESTARTING_PEERS

BUDGETS = (200, 5_000, 10_000)  # evaluations per variable
DIMS = (10, 30)
RUNS = 5
CONTENDERS = {
    "auto": "auto",
    **{name: PEERS[name] for name in ("RDEx", "L-SRTDE", "jSO")},
    **RESTARTING_PEERS,
    "SciPy": PEERS["SciPy"],
}

Stored = dict[tuple[int, int, str], list[list[float]]]


def suites(dim: int) -> dict[str, list[Problem]]:
    """The engineering problems have 3 to 7 variables, and count among those of 10."""
    return {
        "CEC 2017": suite("cec2017", [1, *range(3, 31)], dim),  # its authors withdrew F2
        "BBOB": [bbob(number, dim, instance=2) for number in range(1, 25)],
        **({"engineering": suite("engineering")} if dim == 10 else {}),
    }


def _read(name: str) -> Stored:
    stored: Stored = defaultdict(list)
    path = RESULTS / f"{name}.csv"
    rows = list(csv.reader(path.read_text().splitlines()))[1:] if path.exists() else []
    for budget, dim, group, runs in rows:
        errors = [[float(error) for error in run.split()] for run in runs.split("|")]
        stored[int(budget), int(dim), group] = errors
    return stored


def _short(error: float) -> str:
    return f"{error:.4g}".replace("e+0", "e").replace("e-0", "e-").removeprefix("0") or "0"


def _write(name: str, stored: Stored) -> None:
    lines = ["budget,dim,suite,errors"]
    for key, runs in sorted(stored.items()):
        if runs:
            errors = "|".join(" ".join(map(_short, run)) for run in runs)
            lines.append(",".join([*map(str, key), errors]))
    RESULTS.mkdir(exist_ok=True)
    draft = RESULTS / f"{name}.tmp"
    draft.write_text("\n".join(lines) + "\n")
    draft.replace(RESULTS / f"{name}.csv")


def _errors(name: str, problems: list[Problem], budget: int, seed: int, jobs: int) -> list[float]:
    errors = []
    for dim, alike in itertools.groupby(problems, lambda problem: problem.dim):
        batch = list(alike)
        campaign = bench(
            batch,
            {name: CONTENDERS[name]},
            max_evals=budget * dim,
            runs=1,
            seed=seed,
            jobs=jobs,
            directory=None,
            report=False,
            progress_bar=False,
        )
        errors += [campaign.errors(name, problem.name).item() for problem in batch]
    return errors


def run_missing(
    names: Sequence[str], budgets: Sequence[int], dims: Sequence[int], runs: int, jobs: int
) -> None:
    """Goes seed by seed, so that an unfinished benchmark is a fair one of fewer runs."""
    for seed, dim, budget in itertools.product(range(runs), dims, budgets):
        for (group, problems), name in itertools.product(suites(dim).items(), names):
            stored = _read(name)
            if len(done := stored[budget, dim, group]) == seed:
                done.append(_errors(name, problems, budget, seed, jobs))
                _write(name, stored)
                print(f"{name}, {group}, {dim}-D, {budget} D, seed {seed}", flush=True)


def tables() -> str:
    """Each contender's mean rank by mean error, in all and by suite."""
    stored = {name: _read(name) for name in CONTENDERS}
    lines = [["budget", "problems", "runs", *CONTENDERS], ["---"] * (3 + len(CONTENDERS))]
    for budget, dim in itertools.product(BUDGETS, DIMS):
        groups = list(suites(dim))
        runs = min(len(stored[name][budget, dim, g]) for name in CONTENDERS for g in groups)
        if not runs:
            lines.append([f"{budget:,} D", f"{dim}-D", "0", *[""] * len(CONTENDERS)])
            continue
        ranks = {}
        for group in groups:
            means = [np.mean(stored[name][budget, dim, group][:runs], 0) for name in CONTENDERS]
            ranks[group] = rankdata(means, axis=0)
        for label, table in {f"**all in {dim}-D**": np.hstack([*ranks.values()]), **ranks}.items():
            best = (mean := table.mean(axis=1)).min()
            cells = [f"**{rank:.2f}**" if rank == best else f"{rank:.2f}" for rank in mean]
            lines.append([f"{budget:,} D", f"{label} ({table.shape[1]})", str(runs), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
