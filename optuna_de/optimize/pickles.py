"""What a pickled `Optimizer` holds of its run, and how one from release 0.1 or 0.2 is opened."""

from __future__ import annotations

import sys
from dataclasses import MISSING, fields, replace
from types import ModuleType
from typing import Any

import numpy as np

from optuna_de.algorithms.contract import is_built_in
from optuna_de.core import population
from optuna_de.optimize import flat
from optuna_de.optimize.box import Box
from optuna_de.optimize.generations import GenerationLoop
from optuna_de.optimize.progress import Best, Pending, Progress
from optuna_de.screening.models.fitting import Fit

VERSION = 1

# The modules and classes that those releases' pickles name.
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
vars(population).update(Brood=population.Offspring, Children=population.EvaluatedOffspring)
Pending.brood = Pending.offspring  # type: ignore[attr-defined,misc]  # the slot's old name


def stored_loop(loop: GenerationLoop) -> dict[str, Any]:
    """Plain data by name, beside the variant. A state of the user's own may hold anything."""
    box, progress, own_state = loop.box, loop.progress, None
    if not is_built_in(loop.algorithm):
        progress, own_state = replace(progress, state=None), progress.state
    return {
        "algorithm": loop.algorithm,
        "bounds": np.column_stack([box.low, box.high]),
        "integrality": np.isin(np.arange(box.dim), box.integers),
        "x0": loop.guesses,
        "max_evals": loop.max_evals,
        "screening": loop.screening,
        "rng": loop.rng.bit_generator.state,
        "tol": loop.tol,
        "polish_evals": loop.polish_evals,
        "progress": flat.flattened(progress),
        "own_state": own_state,
    }


def restored_loop(stored: dict[str, Any]) -> GenerationLoop:
    box, rng = Box(stored["bounds"], stored["integrality"]), np.random.default_rng()
    rng.bit_generator.state = stored["rng"]
    loop = GenerationLoop(
        stored["algorithm"],
        box,
        stored["x0"],
        stored["max_evals"],
        stored["screening"],
        rng,
        stored["tol"],
        stored["polish_evals"],
    )
    loop.progress = flat.unflattened(stored["progress"], loop)
    if stored["own_state"] is not None:
        loop.progress.state = stored["own_state"]
    return loop


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes that release 0.1 or 0.2 pickled, with all that has been added since."""
    if "_run" in state:
        state = _with_loop(state)
    state["_loggers"] = state.pop("_watches")
    now = state["_loop"].progress
    memory = now.memory
    for stored in filter(None, (now, now.best, now.pending, now.state, memory and memory.fit)):
        for field in fields(stored):
            if not hasattr(stored, field.name):
                make = field.default_factory
                setattr(stored, field.name, field.default if make is MISSING else make())
    return state


def _with_loop(state: dict[str, Any]) -> dict[str, Any]:
    """Version 0.1 had a `Run` in its place."""
    old = state.pop("_run")
    box, progress = old.box, old.progress
    box.continuous = np.setdiff1d(np.flatnonzero(box.high > box.low), box.integers)
    loop = GenerationLoop(old.algorithm, box, old.guesses, old.max_evals, old.screening, old.rng)
    loop.progress = progress
    if checkpoint := state["_checkpoint"]:
        del checkpoint.run
        checkpoint.loop = loop
    return state | {"_loop": loop}
