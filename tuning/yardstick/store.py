"""The committed results: only the figures that the tables and the picture read.

A file per sampler and condition has a line per task and measure, with a number per seed. A measure
is a budget, whose numbers are the best values within it, or else `median`.
"""

from __future__ import annotations

import csv
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from filelock import FileLock

RESULTS = Path(__file__).parents[1] / "results" / "yardstick"
SCRATCH = RESULTS.parent / "scratch"
Figures = dict[str, dict[str, list[float]]]
"""By task, then by measure."""

# The lowest value that any run has found on each task. It outlives the run that found it.
BEST_FOUND = "best-found"


def read(name: str) -> Figures:
    figures: Figures = defaultdict(dict)
    path = RESULTS / f"{name}.csv"
    for task, measure, numbers in csv.reader(
        path.read_text().splitlines() if path.exists() else []
    ):
        figures[task][measure] = [float(number) for number in numbers.split()]
    return figures


def write(name: str, figures: Figures) -> None:
    lines = [
        f"{task},{measure},{' '.join(f'{number:.{_digits(task)}g}' for number in numbers)}\n"
        for task in sorted(figures)
        for measure, numbers in figures[task].items()
    ]
    draft = RESULTS / f"{name}.tmp"
    draft.write_text("".join(lines))
    draft.replace(RESULTS / f"{name}.csv")


def _digits(task: str) -> int:
    """Where the optimum is 0 fewer will do, as no digits cancel."""
    return 3 if task.startswith(("bbob/", "awkward/")) else 6


def add(name: str, task: str, seed: int, run: Mapping[str, float], best: float) -> None:
    """Enters one run. Those of a task must come in the order of their seeds."""
    SCRATCH.mkdir(exist_ok=True)
    with FileLock(SCRATCH / "yardstick.lock"):
        figures, found = read(name), read(BEST_FOUND)
        for measure, value in run.items():
            figures[task].setdefault(measure, [])[seed : seed + 1] = [value]
        write(name, figures)
        if _digits(task) > 3 and best < found[task].get("best", [float("inf")])[0]:
            found[task]["best"] = [best]
            write(BEST_FOUND, found)
