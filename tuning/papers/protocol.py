"""An experiment, and the file that keeps the final error of each of its runs."""

from __future__ import annotations

import csv
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optuna_de import MLflowTracker
from optuna_de.benchmarks import Campaign, Problem, RunResult, bench, suite

RESULTS = Path(__file__).parents[1] / "results" / "papers"
_COLUMNS = ["algorithm", "revision", "problem", "first_seed", "errors"]


@dataclass(frozen=True)
class Experiment:
    """Every contender on every function of a suite, with the seeds from 0 to `runs` - 1.

    Its file only grows. A line holds one contender's errors on one problem, in order of seed, and
    stops counting when that contender's revision changes.
    """

    name: str
    suite: str
    contenders: Mapping[str, Any]
    runs: int
    max_evals: int | None = None
    functions: Sequence[int | str] | None = None
    extra_problems: Sequence[Problem] = ()
    dim: int = 30
    tolerance: float = 1e-8
    folder: Path = RESULTS

    @property
    def path(self) -> Path:
        return self.folder / f"{self.name}.csv"

    def problems(self) -> list[Problem]:
        return [*suite(self.suite, self.functions, self.dim), *self.extra_problems]

    def _revision(self, label: str) -> int:
        return getattr(self.contenders[label], "revision", 0)

    def errors(self) -> dict[tuple[str, str], list[float]]:
        """The stored errors of the current contenders, by label and problem."""
        cells: dict[tuple[str, str], list[float]] = defaultdict(list)
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        for row in csv.DictReader(lines):
            label = row["algorithm"]
            if label in self.contenders and int(row["revision"]) == self._revision(label):
                cell = cells[label, row["problem"]]
                if int(row["first_seed"]) == len(cell):
                    cell += map(float, row["errors"].split())
        return cells

    def missing_runs(self) -> int:
        cells = self.errors()
        counts = [len(cells[a, p.name]) for p in self.problems() for a in self.contenders]
        return sum(max(0, self.runs - count) for count in counts)

    def campaign(self, labels: Sequence[str] = ()) -> Campaign | None:
        """The stored runs of `labels`, or of all contenders; `None` while some are missing."""
        cells = self.errors()
        wanted = [(a, p.name) for p in self.problems() for a in labels or self.contenders]
        if any(len(cells[cell]) < self.runs for cell in wanted):
            return None
        return Campaign(
            [
                RunResult(*cell, seed, error, nfev=0, seconds=0.0, trace=[])
                for cell in wanted
                for seed, error in enumerate(cells[cell][: self.runs])
            ]
        )

    def complete(
        self, labels: Sequence[str] = (), jobs: int = 1, tracker: MLflowTracker | None = None
    ) -> None:
        """Does the missing runs of `labels`, or of all contenders, a problem at a time."""
        cells = self.errors()
        for problem in self.problems():
            done = {label: len(cells[label, problem.name]) for label in labels or self.contenders}
            for first in sorted({count for count in done.values() if count < self.runs}):
                print(f"{self.name}: {problem.name}", flush=True)
                campaign = bench(
                    problem,
                    {label: self.contenders[label] for label in done if done[label] == first},
                    max_evals=self.max_evals,
                    runs=self.runs - first,
                    seed=first,
                    jobs=jobs,
                    tolerance=self.tolerance,
                    tracker=tracker,
                    directory=self.folder.parent / "scratch",  # keeps a half-done problem's runs
                    report=False,
                    progress_bar=False,
                )
                self._append(campaign, problem.name, first)

    def _append(self, campaign: Campaign, problem: str, first_seed: int) -> None:
        rows: list[Sequence[object]] = [] if self.path.exists() else [_COLUMNS]
        for label in campaign.algorithms:
            errors = " ".join(f"{error:.5g}" for error in campaign.errors(label, problem))
            rows.append([label, self._revision(label), problem, first_seed, errors])
        with self.path.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)
