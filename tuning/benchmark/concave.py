"""The whole of a concave front, which lies beyond the reference point of the benchmark's fronts.

python -m tuning.benchmark.concave
"""

from __future__ import annotations

import math
from pathlib import Path

import moocore
import numpy as np
import optuna
from optuna.samplers import BaseSampler, TPESampler

from optuna_de import IMDESampler
from tuning.benchmark.trade_offs import load

_REFERENCE = 1.1
_WHOLE = _REFERENCE**3 - math.pi / 6  # DTLZ2's front is an eighth of the unit sphere


def missed_volume(task: str, sampler: BaseSampler) -> float:
    study = optuna.create_study(directions=["minimize"] * 3, sampler=sampler)
    study.optimize(load(task, Path()), n_trials=100)
    values = [trial.values for trial in study.trials]
    return 1 - float(moocore.hypervolume(values, ref=[_REFERENCE] * 3)) / _WHOLE


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    for task in ("formula/dtlz2-6:3", "formula/dtlz2-10:3"):
        for kind in (IMDESampler, TPESampler):
            missed = np.array([missed_volume(task, kind(seed=seed)) for seed in range(10)])
            error = missed.std(ddof=1) / math.sqrt(len(missed))
            print(f"{task} {kind.__name__}: {missed.mean():.3f} ± {error:.3f}")
