"""An experiment, whose final errors are committed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optuna_de.benchmarks import Campaign, Problem, suite
from tuning.errors import Errors
from tuning.store import RESULTS, Store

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

    def _errors(self) -> Errors:
        store = Store(self.folder / f"{self.name}.csv", digits=5)
        return Errors(
            store, self.methods, self.problems(), self.max_evals, tolerance=self.tolerance
        )

    def missing_runs(self, labels: Sequence[str] = ()) -> int:
        return len(self._errors().missing(labels or list(self.methods), self.runs))

    def campaign(self, labels: Sequence[str] = ()) -> Campaign | None:
        """The stored runs of `labels`, or of all methods; `None` while some are missing."""
        if self.missing_runs(labels):
            return None
        return self._errors().campaign(labels or list(self.methods), self.runs)

    def complete(self, labels: Sequence[str] = (), jobs: int = 1) -> None:
        """Does the missing runs of `labels`, or of all methods."""
        self._errors().run_missing(labels or list(self.methods), self.runs, jobs)
