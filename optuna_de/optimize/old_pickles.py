"""Opens an `Optimizer` that version 0.1 pickled."""

from __future__ import annotations

import sys
from dataclasses import MISSING, fields
from types import ModuleType
from typing import Any

import numpy as np

from optuna_de.optimize.generations import Best, GenerationLoop, Pending, Progress
from optuna_de.screening.hyperparameters import Fit

# The modules and classes that such a pickle names.
_MODULES: dict[str, dict[str, type]] = {
    "optuna_de.optimize.run": {
        "Run": GenerationLoop,
        "Best": Best,
        "Pending": Pending,
        "Progress": Progress,
    },
    "optuna_de.core.promise": {"Fit": Fit},
}
for _name, _classes in _MODULES.items():
    sys.modules[_name] = ModuleType(_name)
    vars(sys.modules[_name]).update(_classes)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled `Optimizer`, with all that has been added since."""
    if "_run" not in state:
        return state
    old = state.pop("_run")
    box, progress = old.box, old.progress
    box.continuous = np.setdiff1d(np.flatnonzero(box.high > box.low), box.integers)
    for stored in filter(None, (progress, progress.state, progress.memory and progress.memory.fit)):
        for field in fields(stored):
            if field.default is not MISSING and not hasattr(stored, field.name):
                setattr(stored, field.name, field.default)
    loop = GenerationLoop(old.algorithm, box, old.guesses, old.max_evals, old.screening, old.rng)
    loop.progress = progress
    if checkpoint := state["_checkpoint"]:
        del checkpoint.run
        checkpoint.loop = loop
    return state | {"_loop": loop}
