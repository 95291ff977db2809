"""The samplers that the yardstick compares, by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from optuna.samplers import BaseSampler, NSGAIISampler

from tuning.yardstick import tasks
from tuning.yardstick.ablations import ABLATIONS
from tuning.yardstick.other_tuners import HeboSampler, SmacSampler

PEERS = ["tpe", "cmaes", "gp", "random", "nsgaii", "hebo", "smac"]
OTHER_TUNERS = {"hebo": HeboSampler, "smac": SmacSampler}
_OTHERS = {
    "nsgaii": NSGAIISampler,
    "imde-paper": "imde:preset=paper",
    "imde-cost-aware": "imde:cost_aware=true",
}


def contender(name: str, task: str, trials: int, yahpo: Path) -> str | Callable[..., BaseSampler]:
    """As `bench` takes it."""
    if name in OTHER_TUNERS:
        return partial(_other_tuner, name, task, trials, yahpo)
    return (_OTHERS | ABLATIONS).get(name, name)


def _other_tuner(name: str, task: str, trials: int, yahpo: Path, seed: int) -> BaseSampler:
    return OTHER_TUNERS[name](tasks.load(task, yahpo), seed, trials)
