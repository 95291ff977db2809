"""The store of every study's results: a CSV file with a row for each run.

A row has the run's method, task and seed, and then a column for each of its figures. A stored run
is never done again, so forget a method's runs when its code changes:

    python -m tuning.store 'imde*' tuning/results/trainings/*.csv
"""

from __future__ import annotations

import csv
import hashlib
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import click
import pandas as pd
from filelock import FileLock, Timeout
from joblib import Parallel, delayed
from tqdm import tqdm

RESULTS = Path(__file__).parent / "results"
SCRATCH = RESULTS / "scratch"


class Run(NamedTuple):
    method: str
    task: str
    seed: int


Figures = Mapping[str, float]
_Rows = dict[Run, dict[str, str]]


def runs_of(seeds: Mapping[str, int], tasks: Iterable[str]) -> list[Run]:
    """Each method's number of `seeds` on each task, seed by seed, so that any start is balanced."""
    tasks = list(tasks)
    return [
        Run(method, task, seed)
        for seed in range(max(seeds.values(), default=0))
        for method, count in seeds.items()
        for task in tasks
        if seed < count
    ]


class Store:
    """One file, which several processes may fill at once. Figures keep `digits` digits."""

    def __init__(self, path: Path, digits: int = 6) -> None:
        self.path, self._digits = path, digits

    def read(self) -> pd.DataFrame:
        """Indexed by method, task and seed. A figure that a run lacks is NaN."""
        rows = self._rows()
        index = pd.MultiIndex.from_tuples(list(rows), names=Run._fields)
        figures = [{name: float(cell) for name, cell in row.items()} for row in rows.values()]
        return pd.DataFrame(figures, index)

    def missing(self, runs: Iterable[Run], needs: str | None = None) -> list[Run]:
        """Those that are not stored, or that lack the figure that the caller `needs`."""
        rows = self._rows()
        stored = {run for run, row in rows.items() if needs is None or needs in row}
        return [run for run in dict.fromkeys(runs) if run not in stored]

    def run_missing(
        self,
        runs: Iterable[Run],
        measure: Callable[[Run], Figures],
        jobs: int = 1,
        needs: str | None = None,
    ) -> None:
        """Stores each missing run as it ends, and skips those that another process is doing."""
        missing = tqdm(self.missing(runs, needs), self.path.stem, disable=None)
        Parallel(jobs)(delayed(self._run)(run, measure, needs) for run in missing)

    def add(self, runs: Mapping[Run, Figures]) -> None:
        """Beside the figures that the runs already have."""
        with self._lock("file"):
            rows = self._rows()
            for run, figures in runs.items():
                cells = {name: f"{value:.{self._digits}g}" for name, value in figures.items()}
                rows[run] = rows.get(run, {}) | cells
            self._write(rows)

    def forget(self, pattern: str) -> None:
        """Deletes the runs of the methods that match a shell pattern."""
        with self._lock("file"):
            rows = self._rows().items()
            self._write({run: row for run, row in rows if not fnmatchcase(run.method, pattern)})

    def _run(self, run: Run, measure: Callable[[Run], Figures], needs: str | None) -> None:
        claim = self._lock(hashlib.sha256(repr(run).encode()).hexdigest()[:16])
        try:
            claim.acquire(blocking=False)
        except Timeout:
            return
        try:
            if self.missing([run], needs):
                self.add({run: measure(run)})
        finally:
            claim.release()

    def _lock(self, name: str) -> FileLock:
        folder = self.path.with_suffix(".lock")
        folder.mkdir(parents=True, exist_ok=True)
        return FileLock(folder / name)

    def _rows(self) -> _Rows:
        if not self.path.exists():
            return {}
        header, *lines = csv.reader(self.path.read_text().splitlines())
        return {
            Run(method, task, int(seed)): {
                name: cell for name, cell in zip(header[3:], cells, strict=True) if cell
            }
            for method, task, seed, *cells in lines
        }

    def _write(self, rows: _Rows) -> None:
        fullest_first = sorted(rows.values(), key=len, reverse=True)
        names = list(dict.fromkeys(name for row in fullest_first for name in row))
        draft = self.path.with_suffix(".lock") / "draft"
        with draft.open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow([*Run._fields, *names])
            writer.writerows([*run, *(rows[run].get(n, "") for n in names)] for run in sorted(rows))
        draft.replace(self.path)


@click.command()
@click.argument("pattern")
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
def forget(pattern: str, files: tuple[Path, ...]) -> None:
    """Deletes from the FILES the runs of the methods that match the PATTERN, such as 'imde*'."""
    for path in files:
        Store(path).forget(pattern)


if __name__ == "__main__":
    forget()
