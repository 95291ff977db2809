"""A campaign archive that is small enough to commit: it keeps only the figures that tables read."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path

from filelock import FileLock

from optuna_de import MLflowTracker
from optuna_de.benchmarks import Campaign, Problem, RunResult
from optuna_de.campaigns.archive import Archive
from optuna_de.campaigns.bench import Methods, labelled, run_campaign
from optuna_de.campaigns.job import Evidence, Job
from optuna_de.campaigns.protocol import Problems, Protocol, listed_problems

RESULTS = Path(__file__).parent / "results"
SCRATCH = RESULTS / "scratch"
_COLUMNS = ["algorithm", "problem", "budget", "figure by seed"]
_MISSING = "-"


class ResultsFile(Archive):
    """A CSV file with the error of each run on a problem, or its best value on a task.

    A run is known by its labels, its budget and its seed, and is never checked or done again.

    Args:
        digits: Those that a figure keeps.
        checkpoints: Shorter budgets whose figures are kept too, for runs not told their budget.
        revisions: Of the algorithms. The figures of other revisions do not count, and the next
            run of that algorithm deletes them.
    """

    def __init__(
        self,
        path: Path,
        digits: int,
        checkpoints: Iterable[int] = (),
        revisions: Mapping[str, int] | None = None,
    ) -> None:
        super().__init__()
        self.path, self._digits, self._checkpoints = path, digits, sorted(checkpoints)
        self.row_names = {label: f"{label}@{n}" for label, n in (revisions or {}).items() if n}
        self._rows = self._read()

    def bench(
        self,
        problems: Problems,
        algorithms: Methods,
        *,
        max_evals: int | None,
        runs: int,
        seed: int = 0,
        tolerance: float = 1e-8,
        jobs: int = 1,
        tracker: MLflowTracker | None = None,
        progress_bar: bool = False,
    ) -> Campaign:
        """As `optuna_de.benchmarks.bench`, with this file in place of a directory."""
        protocol = Protocol(listed_problems(problems), max_evals, runs, seed, tolerance)
        methods = labelled(algorithms, protocol)
        return run_campaign(protocol, methods, self, jobs, tracker, False, progress_bar)

    def _read(self) -> dict[tuple[str, str, int], list[str]]:
        lines = self.path.read_text().splitlines()[1:] if self.path.exists() else []
        return {(a, p, int(budget)): runs.split() for a, p, budget, runs in csv.reader(lines)}

    def figures(self, label: str, problem: str, budget: int) -> dict[int, float]:
        """By seed."""
        row = self._rows.get((self.row_names.get(label, label), problem, budget), [])
        return {seed: float(figure) for seed, figure in enumerate(row) if figure != _MISSING}

    def enter(self, label: str, problem: str, seed: int, figures: Mapping[int, float]) -> None:
        """Stores one run's `figures` by budget, beside those that other processes have stored."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_suffix(".lock")):
            name = self.row_names.get(label, label)
            self._rows = {
                key: row
                for key, row in self._read().items()
                if key[0] == name or key[0].partition("@")[0] != label
            }
            for budget, figure in figures.items():
                row = self._rows.setdefault((name, problem, budget), [])
                row += [_MISSING] * (seed + 1 - len(row))
                row[seed] = f"{figure:.{self._digits}g}"
            draft = self.path.with_suffix(".tmp")
            with draft.open("w", newline="") as file:
                rows = [[*key, " ".join(row)] for key, row in sorted(self._rows.items())]
                csv.writer(file, lineterminator="\n").writerows([_COLUMNS, *rows])
            draft.replace(self.path)

    def _budgets(self, longest: int) -> list[int]:
        return [*(budget for budget in self._checkpoints if budget < longest), longest]

    def _run(
        self, label: str, problem: str, longest: int, seed: int, direction: str | None
    ) -> RunResult:
        """A problem's values are given from its optimum."""
        trace = []
        for budget in self._budgets(longest):
            figure = self.figures(label, problem, budget).get(seed, math.nan)
            trace.append({"nfev": budget, "best_value": figure})
        return RunResult(label, problem, seed, figure, longest, 0.0, trace, direction=direction)

    def find(self, jobs: Sequence[Job], executor: Executor | None) -> list[RunResult | None]:
        return [self.get(job) for job in jobs]

    def add(self, job: Job, result: RunResult, evidence: Evidence) -> None:
        self.put(job, result)

    def get(self, job: Job) -> RunResult | None:
        key = job.label, job.problem.name, job.max_evals
        if job.seed not in self.figures(*key):
            return None
        run = self._run(*key, job.seed, job.facts().get("direction"))
        if isinstance(job.problem, Problem) and job.problem.optimum is not None:
            run.trace[-1] |= {"best_value": job.problem.optimum + run.error, "error": run.error}
        return run

    def put(self, job: Job, result: RunResult) -> None:
        figures = {job.max_evals: result.error}
        if result.direction:
            figures = {budget: result.best_value(budget) for budget in self._budgets(job.max_evals)}
        self.enter(job.label, job.problem.name, job.seed, figures)

    def count(self, label: str, budgets: Mapping[str, int]) -> int:
        """How many seeds from 0 on are stored for all the problems, with these `budgets`."""
        stored = [self.figures(label, problem, budget) for problem, budget in budgets.items()]
        return min(min(set(range(len(seeds) + 1)) - set(seeds)) for seeds in stored)

    def campaign(
        self,
        labels: Sequence[str],
        budgets: Mapping[str, int],
        runs: int | None = None,
        direction: str | None = None,
    ) -> Campaign:
        """The first `runs` of each of the `labels`, or as many as it has on every problem."""
        return Campaign(
            [
                self._run(label, problem, budget, seed, direction)
                for label in labels
                for seed in range(runs or self.count(label, budgets))
                for problem, budget in budgets.items()
            ]
        )
