"""What a study can be told before it starts: earlier studies of real trainings, or a guess."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from joblib import Memory
from optuna.samplers import RandomSampler, TPESampler

from tuning.store import SCRATCH
from tuning.trainings.study import run_study
from tuning.trainings.suites import REAL
from tuning.trainings.task import Params

KNOWLEDGE = ("last-week", "one-other", "all-others", "good-guess", "bad-guess")
_SOURCE_TRIALS, _GUESSES = 50, 25
_OTHER_SEEDS = 1000  # added to a run's, so that no source or guess shares its random trials
_kept = Memory(SCRATCH / "trainings", verbose=0).cache(ignore=["wheels"])


@_kept
def _source(name: str, share: float, seed: int, wheels: Path) -> optuna.Study:
    whole = REAL.load(name, wheels)
    task = type(whole)(name, whole.data.with_first(round(share * len(whole.data.training.y))))
    return run_study(task, TPESampler(seed=task.seed(seed)), seed, _SOURCE_TRIALS)[0]


@_kept
def _guesses(name: str, seed: int, wheels: Path) -> list[Params]:
    """Random settings, from the best to the worst of those that did not break."""
    task = REAL.load(name, wheels)
    _, outcomes = run_study(task, RandomSampler(task.seed(seed, "guess")), seed, _GUESSES)
    finite = [outcome for outcome in outcomes if math.isfinite(outcome.curve[-1])]
    return [outcome.params for outcome in sorted(finite, key=lambda outcome: outcome.curve[-1])]


def known(kind: str, name: str, seed: int, wheels: Path) -> tuple[dict[str, Any], list[Params]]:
    """The knowledge as arguments of our samplers, and as the settings that a user would enqueue.

    Last week's study had half of the training rows. The other tasks are those of the same model,
    in either split: three for most networks, and one for the rest.
    """
    seed += _OTHER_SEEDS
    if kind.endswith("guess"):
        guess = _guesses(name, seed, wheels)[0 if kind == "good-guess" else -1]
        return {"prior": [guess]}, [guess]
    if kind == "last-week":
        sources = [_source(name, 0.5, seed, wheels)]
    else:
        model, every = name.split("/")[0], REAL.tasks("tune") + REAL.tasks("report")
        others = [other for other in every if other != name and other.startswith(f"{model}/")]
        others = np.random.default_rng(seed).permutation(others).tolist()
        chosen = others[:1] if kind == "one-other" else others
        sources = [_source(other, 1.0, seed, wheels) for other in chosen]
    return {"source_studies": sources}, [source.best_params for source in sources]
