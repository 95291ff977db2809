"""Every use of Optuna's private interface. Its own samplers make the same calls."""

from __future__ import annotations

from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial


def whole_study(study: Study) -> Study:
    """The user's study. Under Hyperband a sampler is handed a view of one bracket instead."""
    return getattr(study, "_study", study)


def set_system_attr(study: Study, trial: FrozenTrial, key: str, value: Any) -> None:
    study._storage.set_trial_system_attr(trial._trial_id, key, value)


def set_constraints(study: Study, trial: FrozenTrial, margins: list[float]) -> None:
    """Where Optuna's samplers keep the result of `constraints_func`."""
    set_system_attr(study, trial, "constraints", margins)


def fixed_params(trial: FrozenTrial) -> dict[str, Any]:
    """What `enqueue_trial` fixed."""
    return dict(trial.system_attrs.get("fixed_params", {}))
