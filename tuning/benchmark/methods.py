"""The samplers that the benchmark compares, by name."""

from __future__ import annotations

from collections.abc import Callable

from optuna.samplers import BaseSampler, NSGAIISampler

from tuning.benchmark.ablations import ABLATIONS
from tuning.benchmark.other_tuners import HeboSampler, SmacSampler

PEERS = ["tpe", "cmaes", "gp", "random", "nsgaii", "hebo", "smac"]
_OTHERS = {
    "nsgaii": NSGAIISampler,
    "hebo": HeboSampler,
    "smac": SmacSampler,
    "imde-paper": "imde:preset=paper",
    "imde-cost-aware": "imde:cost_aware=true",
}


def method_named(name: str) -> str | Callable[..., BaseSampler]:
    """As `bench` takes it."""
    return (_OTHERS | ABLATIONS).get(name, name)
