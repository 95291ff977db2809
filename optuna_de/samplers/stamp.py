"""The one system attribute that we store with a trial. docs/samplers.md describes the format."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Self

import numpy as np
from optuna.trial import FrozenTrial

from optuna_de.screening.hyperparameters import PRIOR_OUTLIER_NOISE, Fit
from optuna_de.screening.settlements import Scope

KEY = "optuna_de"
_KEYS_OF_VERSION_2 = {"scope", "outlier_noise", "held"}


class Stamp(NamedTuple):
    """How a trial was made. Generation 0 is drawn, not bred, and has no F or CR."""

    trial: int
    generation: int
    slot: int
    genes: dict[str, float]
    f: float | None = None
    cr: float | None = None
    group: int = 0
    scales: list[float] | None = None  # of a screening model, when this trial refitted it
    rotated: bool | None = None
    plan: dict[str, Any] | None = None  # of the sampler, when it differs from the last stored
    scope: Scope | None = None  # of that model
    outlier_noise: float | None = None
    held: list[str] | None = None  # the parameters that a wrapping sampler kept from us

    def to_json(self) -> dict[str, Any]:
        """In the oldest version that can hold it."""
        stored = {key: value for key, value in self._asdict().items() if value is not None}
        return {"version": 1 if _KEYS_OF_VERSION_2.isdisjoint(stored) else 2} | stored

    def with_fit(self, scope: Scope, fit: Fit) -> Self:
        return self._replace(
            scope=scope,
            scales=fit.scales.tolist(),
            rotated=fit.rotated,
            outlier_noise=fit.outlier_noise,
        )

    def fit(self) -> Fit:
        noise = PRIOR_OUTLIER_NOISE if self.outlier_noise is None else self.outlier_noise
        return Fit(np.array(self.scales, dtype=float), self.rotated is True, noise, self.trial)


def read_stamp(trial: FrozenTrial) -> Stamp | None:
    """The trial's stamp, or `None` if it has none, a damaged one or one of an unknown version."""
    try:
        stored = dict(trial.system_attrs[KEY])
        if stored.pop("version") not in (1, 2):
            return None
        stamp = Stamp(**stored)
        genes = stamp.genes.values()
        is_sound = (
            type(stamp.trial) is type(stamp.generation) is type(stamp.group) is int
            and 0 <= stamp.group < 2**16
            and (not genes or (min(genes) >= 0 and max(genes) <= 1 and math.isfinite(sum(genes))))
            and (stamp.generation == 0 or (0 <= stored["f"] <= 2 and 0 <= stored["cr"] <= 1))
            and all(-50 < scale < 50 for scale in stamp.scales or ())
            and isinstance(stamp.scales, list | None)
            and -50 < stored.get("outlier_noise", 0) < 50
            and isinstance(stamp.scope, str | None)
            and isinstance(stamp.held, list | None)
            and isinstance(stamp.plan, dict | None)
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return stamp if is_sound else None
