"""Every use of Optuna's private interface, and what differs between its versions from 4.0 on.

Optuna 4 has no `trial.constraints` or `trial.set_constraint`. These functions keep constraints
where Optuna 5 does, so that a study means the same under both.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from optuna import Study, Trial, __version__
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial

from optuna_de._support.missing import MissingMethod

_LISTED, CONSTRAINT_PREFIX = "constraints", "constraints:"  # system attributes

# Only the error changes. A working stand-in would be ignored by Optuna 4's own `best_trial`.
if not hasattr(Trial, "set_constraint"):
    Trial.set_constraint = MissingMethod(  # type: ignore[method-assign,assignment]
        f"`trial.set_constraint` needs Optuna 5, and this is {__version__}: upgrade it, or give "
        "the sampler a `constraints_func`."
    )


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    """A trial's constraints by name. Those of a `constraints_func` are named "0", "1" and so on."""
    if hasattr(FrozenTrial, "constraints"):
        return trial.constraints
    attrs = trial.system_attrs
    listed = {str(index): margin for index, margin in enumerate(attrs.get(_LISTED) or ())}
    named = (key for key in attrs if key.startswith(CONSTRAINT_PREFIX))
    return listed | {key.removeprefix(CONSTRAINT_PREFIX): attrs[key] for key in named}


def set_constraint(trial: Trial, name: str, margin: float) -> None:
    """States a constraint of a running trial, which holds if `margin` is at most 0."""
    if hasattr(Trial, "set_constraint"):
        trial.set_constraint(name, margin)
    else:
        trial.storage.set_trial_system_attr(
            trial._trial_id, CONSTRAINT_PREFIX + name, float(margin)
        )


@contextmanager
def unless_finished() -> Iterator[None]:
    """Leaves the block if it writes to a trial that another process has finished."""
    try:
        yield
    except RuntimeError as error:  # Optuna 4.0 has no class of its own for it
        if "has already finished" not in str(error):
            raise


def whole_study(study: Study) -> Study:
    """The user's study. Under Hyperband a sampler is handed a view of one bracket instead."""
    return getattr(study, "_study", study)


def set_system_attr(study: Study, trial: FrozenTrial, key: str, value: Any) -> None:
    study._storage.set_trial_system_attr(trial._trial_id, key, value)


def set_constraints(study: Study, trial: FrozenTrial, margins: list[float]) -> None:
    """Where Optuna's samplers keep the result of `constraints_func`."""
    set_system_attr(study, trial, _LISTED, margins)


def startup_trials(sampler: BaseSampler) -> int:
    """How many trials one of Optuna's samplers draws at random; TPE's number if it does not say."""
    return getattr(sampler, "_n_startup_trials", 10)


def fixed_params(trial: FrozenTrial) -> dict[str, Any]:
    """What `enqueue_trial` fixed."""
    return dict(trial.system_attrs.get("fixed_params", {}))
