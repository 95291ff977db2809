"""The final errors of optimizers on problems, stored one run at a time."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from optuna_de.benchmarks import Campaign, Problem, RunResult, bench
from tuning.store import Figures, Run, Store, runs_of


@dataclass(frozen=True)
class Errors:
    """Those of the `methods`, as `bench` takes them, in one `column` of a store.

    A run has `max_evals` evaluations, or else `per_variable` times its problem's dimension.
    """

    store: Store
    methods: Mapping[str, Any]
    problems: Sequence[Problem]
    max_evals: int | None = None
    per_variable: int = 10_000
    tolerance: float = 1e-8
    column: str = "error"

    def missing(self, labels: Sequence[str], runs: int) -> list[Run]:
        wanted = runs_of(dict.fromkeys(labels, runs), (p.name for p in self.problems))
        return self.store.missing(wanted, self.column)

    def run_missing(self, labels: Sequence[str], runs: int, jobs: int = 1) -> None:
        self.store.run_missing(self.missing(labels, runs), self._measure, jobs, self.column)

    def shared_runs(self, most: int) -> int:
        """How many seeds from 0 on all the methods have on all the problems."""
        return min((run.seed for run in self.missing(list(self.methods), most)), default=most)

    def campaign(self, labels: Sequence[str], runs: int) -> Campaign:
        errors = self.store.read()[self.column].to_dict()
        return Campaign(
            [
                RunResult(
                    label, p.name, seed, errors[label, p.name, seed], self._budget(p), 0.0, []
                )
                for label, seed, p in itertools.product(labels, range(runs), self.problems)
            ]
        )

    def _budget(self, problem: Problem) -> int:
        return self.max_evals or self.per_variable * problem.dim

    def _measure(self, run: Run) -> Figures:
        problem = next(problem for problem in self.problems if problem.name == run.task)
        campaign = bench(
            problem,
            {run.method: self.methods[run.method]},
            max_evals=self._budget(problem),
            runs=1,
            seed=run.seed,
            tolerance=self.tolerance,
            directory=None,
            report=False,
            progress_bar=False,
        )
        return {self.column: campaign.runs[0].error}
