"""An experiment, as campaigns whose final errors are committed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optuna_de import MLflowTracker
from optuna_de.benchmarks import Campaign, Problem, suite
from tuning.results_file import RESULTS, ResultsFile

PAPERS = RESULTS / "papers"


@dataclass(frozen=True)
class Experiment:
    """Every method on every function of a suite, with the seeds from 0 to `runs` - 1."""

    name: str
    suite: str
    methods: Mapping[str, Any]
    runs: int
    max_evals: int | None = None
    functions: Sequence[int | str] | None = None
    extra_problems: Sequence[Problem] = ()
    dim: int = 30
    tolerance: float = 1e-8
    folder: Path = PAPERS

    def problems(self) -> list[Problem]:
        return [*suite(self.suite, self.functions, self.dim), *self.extra_problems]

    def _budgets(self) -> dict[str, int]:
        return {p.name: self.max_evals or 10_000 * p.dim for p in self.problems()}

    def _results(self) -> ResultsFile:
        revisions = {label: getattr(each, "revision", 0) for label, each in self.methods.items()}
        return ResultsFile(self.folder / f"{self.name}.csv", 5, revisions=revisions)

    def missing_runs(self, labels: Sequence[str] = (), problem: str | None = None) -> int:
        results = self._results()
        return sum(
            len(set(range(self.runs)) - set(results.figures(label, name, budget)))
            for name, budget in self._budgets().items()
            if problem in (name, None)
            for label in labels or self.methods
        )

    def campaign(self, labels: Sequence[str] = ()) -> Campaign | None:
        """The stored runs of `labels`, or of all methods; `None` while some are missing."""
        if self.missing_runs(labels):
            return None
        return self._results().campaign(labels or list(self.methods), self._budgets(), self.runs)

    def complete(
        self, labels: Sequence[str] = (), jobs: int = 1, tracker: MLflowTracker | None = None
    ) -> None:
        """Does the missing runs of `labels`, or of all methods, in a campaign per problem."""
        for problem in self.problems():
            if self.missing_runs(labels, problem.name):
                print(f"{self.name}: {problem.name}", flush=True)
                self._results().bench(
                    problem,
                    {label: self.methods[label] for label in labels or self.methods},
                    max_evals=self.max_evals,
                    runs=self.runs,
                    jobs=jobs,
                    tolerance=self.tolerance,
                    tracker=tracker,
                )
