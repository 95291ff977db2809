"""The samplers that the yardstick compares, by name."""

from __future__ import annotations

from pathlib import Path

from optuna import samplers

from optuna_de import IMDESampler
from optuna_de.samplers.variants import SAMPLERS
from tuning.yardstick import tasks
from tuning.yardstick.ablations import ABLATIONS
from tuning.yardstick.other_tuners import HeboSampler, SmacSampler

_OPTUNA = {
    "tpe": samplers.TPESampler,
    "cmaes": samplers.CmaEsSampler,
    "gp": samplers.GPSampler,
    "random": samplers.RandomSampler,
}
_OTHER_TUNERS = {"hebo": HeboSampler, "smac": SmacSampler}
PEERS = [*_OPTUNA, *_OTHER_TUNERS]


def make_sampler(
    name: str, seed: int, task: str, trials: int, yahpo: Path | None
) -> samplers.BaseSampler:
    if name in _OTHER_TUNERS:
        return _OTHER_TUNERS[name](tasks.load(task, yahpo), seed, trials)
    if name == "imde-paper":
        return IMDESampler(seed=seed, preset="paper")
    return (_OPTUNA | SAMPLERS | ABLATIONS)[name](seed=seed)
