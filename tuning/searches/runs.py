"""One search on one task against the clock, and the store of such runs."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from pathlib import Path

from sklearn.model_selection import ParameterSampler

from tuning.searches.methods import METHODS, scipy_space
from tuning.searches.stopwatch import timed
from tuning.searches.tasks import Task
from tuning.store import RESULTS, Figures, Run, Store

FOLDER = RESULTS / "searches"
CHECKPOINTS = {"T/16": 1 / 16, "T/8": 1 / 8, "T/4": 1 / 4, "T/2": 1 / 2, "T": 1.0}
_PROBE_FITS, _PROBE_SECONDS = 8, 1.0


def store(folder: Path) -> Store:
    """The held-out loss at each checkpoint, with T in `seconds` and the machine's `probe`."""
    return Store(folder / "clock.csv", digits=4)


@lru_cache(maxsize=1)
def _probed(name: str, seed: int, wheels: Path) -> tuple[Task, float]:
    """With the time of a few fixed fits, by which T carries over to a faster or slower machine."""
    task = Task(*name.split("/"), seed, wheels)
    candidates = list(ParameterSampler(scipy_space(task), _PROBE_FITS, random_state=seed))
    rounds: list[float] = []
    while len(rounds) < 2 or sum(rounds) < _PROBE_SECONDS:  # the first also loads code
        started = time.process_time()
        for params in candidates:
            task.configured(params).fit(*task.training)
        rounds.append(time.process_time() - started)
    return task, min(rounds)


def _measure(run: Run, wheels: Path, folder: Path) -> Figures:
    (task, probe), limit = _probed(run.task, run.seed, wheels), math.inf
    if run.method != "random":
        first = store(folder).read().loc["random", run.task, run.seed]
        limit = first["seconds"] * probe / first["probe"]
    with timed(task, limit) as watch:
        METHODS[run.method](task, watch)
    seconds = watch.seconds() if run.method == "random" else limit
    losses = {
        name: task.held_out_loss(watch.incumbent_at(share * seconds))
        for name, share in CHECKPOINTS.items()
    }
    return {"seconds": seconds, "probe": probe, "candidates": watch.candidates, **losses}


def run_missing(
    tasks: Iterable[tuple[str, int]], methods: Sequence[str], wheels: Path, folder: Path
) -> None:
    """On `tasks` such as `("College/svm", 0)`. Random search comes first, since it sets T."""
    warnings.simplefilter("ignore")
    runs = [Run(method, *task) for task in tasks for method in ("random", *methods)]
    store(folder).run_missing(runs, partial(_measure, wheels=wheels, folder=folder))
