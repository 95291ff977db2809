"""The samplers that the studies compare, by name."""

from __future__ import annotations

from ast import literal_eval
from collections.abc import Callable
from functools import partial

from optuna import samplers

import optuna_de
from tuning.benchmark.other_tuners import HeboSampler, SmacSampler

_SAMPLERS: dict[str, Callable[..., samplers.BaseSampler]] = {
    "tpe": samplers.TPESampler,
    "random": samplers.RandomSampler,
    "gp": samplers.GPSampler,
    "cmaes": samplers.CmaEsSampler,
    "nsgaii": samplers.NSGAIISampler,
    "hebo": HeboSampler,
    "smac": SmacSampler,
    "imde": optuna_de.IMDESampler,
    "impede": optuna_de.IMPEDESampler,
    "mide": optuna_de.MIDESampler,
    "empade": optuna_de.EMPADESampler,
    "de-edm": optuna_de.DEEDMSampler,
    "imde-paper": partial(optuna_de.IMDESampler, preset="paper"),
    "imde-cost-aware": partial(optuna_de.IMDESampler, cost_aware=True),
}


def sampler_named(name: str, seed: int, **arguments: object) -> samplers.BaseSampler:
    """A sampler or an ablation. Numeric arguments may follow its name, as in `imde:k=1`."""
    name, *settings = name.split(":")
    pairs = (setting.split("=") for setting in settings)
    arguments |= {key: literal_eval(value) for key, value in pairs}
    if name in _SAMPLERS:
        return _SAMPLERS[name](seed=seed, **arguments)
    from tuning.benchmark.ablations import ABLATIONS  # which alone reach inside the package

    if name not in ABLATIONS:
        raise ValueError(f"No sampler is named {name!r}: choose from {[*_SAMPLERS, *ABLATIONS]}.")
    return ABLATIONS[name](seed=seed, **arguments)
