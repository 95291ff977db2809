"""Makes the runs that are missing, and keeps each as a line of a file per method."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
from sklearn.model_selection import ParameterSampler

from tuning.searches.methods import METHODS, scipy_space
from tuning.searches.stopwatch import timed
from tuning.searches.tasks import Task

RESULTS = Path(__file__).parents[1] / "results" / "searches"
KEY = ["table", "model", "seed"]
CHECKPOINTS = {"T/16": 1 / 16, "T/8": 1 / 8, "T/4": 1 / 4, "T/2": 1 / 2, "T": 1.0}
_COLUMNS = [*KEY, "seconds", "probe", "candidates", *CHECKPOINTS]
_PROBE_FITS, _PROBE_SECONDS = 8, 1.0


def read(method: str, folder: Path) -> pd.DataFrame:
    """The held-out loss at each checkpoint, with T in `seconds` and the machine's `probe`."""
    path = folder / f"{method}.csv"
    return (pd.read_csv(path) if path.exists() else pd.DataFrame(columns=_COLUMNS)).set_index(KEY)


def _append(method: str, folder: Path, values: Sequence[object]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    cells = [f"{value:.4g}" if isinstance(value, float) else str(value) for value in values]
    with (folder / f"{method}.csv").open("a") as file:
        header = "" if file.tell() else ",".join(_COLUMNS) + "\n"
        file.write(header + ",".join(cells) + "\n")


def _probe(task: Task) -> float:
    """The time of a few fixed fits, by which T carries over to a faster or slower machine."""
    candidates = list(ParameterSampler(scipy_space(task), _PROBE_FITS, random_state=task.seed))
    rounds: list[float] = []
    while len(rounds) < 2 or sum(rounds) < _PROBE_SECONDS:  # the first also loads code
        started = time.process_time()
        for params in candidates:
            task.configured(params).fit(*task.training)
        rounds.append(time.process_time() - started)
    return min(rounds)


def run_missing(
    keys: Iterable[tuple[str, str, int]], methods: Sequence[str], wheels: Path, folder: Path
) -> None:
    """Random search comes first on each task, since it sets T."""
    warnings.simplefilter("ignore")
    for key in keys:
        wanted = dict.fromkeys(["random", *methods])
        if not (missing := [name for name in wanted if key not in read(name, folder).index]):
            continue
        task = Task(*key, wheels)
        probe = _probe(task)
        for method in missing:
            limit = math.inf
            if method != "random":
                first = read("random", folder).loc[key]
                limit = first["seconds"] * probe / first["probe"]
            with timed(task, limit) as watch:
                METHODS[method](task, watch)
            seconds = watch.seconds() if method == "random" else limit
            incumbents = [watch.incumbent_at(share * seconds) for share in CHECKPOINTS.values()]
            losses = [task.held_out_loss(params) for params in incumbents]
            _append(method, folder, [*key, seconds, probe, watch.candidates, *losses])
            print(*key, method, f"T = {seconds:.1f} s", flush=True)
