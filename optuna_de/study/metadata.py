"""Trial metadata: the one system attribute that we store."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from optuna.trial import FrozenTrial

from optuna_de.legacy.trials import current_metadata
from optuna_de.screening.models.fitting import Fit

KEY = "optuna_de"
_VERSION = 4


class TrialMetadata(NamedTuple):
    """How a trial was made. Generation 0 fills the first population; a drawn one has no F."""

    trial: int
    generation: int
    slot: int
    genes: dict[str, float]
    f: float | None = None
    cr: float | None = None
    group: int = 0
    plan: dict[str, Any] | None = None  # of the sampler, when it differs from the last stored
    held: list[str] | None = None  # the parameters that a wrapping sampler kept from us
    fits: dict[str, dict[str, Any]] | None = None  # by scope: each new `Fit`, its scales by name
    warps: dict[str, str] | None = None  # "log", "log from 1" or "none", when they change
    start: int | None = None  # the key of the guess that the trial tries
    weights: list[float] | None = None  # of the sources, when they were weighed anew
    repeats: int | None = None  # the number of the trial whose parameters it has again

    def to_json(self) -> dict[str, Any]:
        stored = {key: value for key, value in self._asdict().items() if value is not None}
        return {"version": _VERSION} | stored

    def with_fits(self, fits: Mapping[str, Fit]) -> Self:
        stored = {
            scope: {"scales": fit.scales.tolist(), "outlier_noise": fit.outlier_noise}
            for scope, fit in fits.items()
        }
        return self._replace(fits=stored or None)

    def fit(self, scope: str) -> Fit:
        stored = (self.fits or {})[scope]
        scales = np.array(stored["scales"], dtype=float)
        return Fit(scales, stored["outlier_noise"], self.trial)


def _is_sound_fit(fit: dict[str, Any]) -> bool:
    logs = [*fit["scales"], fit["outlier_noise"]]
    return isinstance(fit["scales"], list) and all(-50 < x < 50 for x in logs)


def read_metadata(trial: FrozenTrial) -> TrialMetadata | None:
    """The trial's metadata, or `None` if that is missing, damaged or of an unknown version."""
    try:
        stored = current_metadata(trial.system_attrs[KEY])
        if stored.pop("version") != _VERSION:
            return None
        metadata = TrialMetadata(**stored)
        genes = metadata.genes.values()
        is_sound = (
            type(metadata.trial) is type(metadata.generation) is type(metadata.group) is int
            and 0 <= metadata.group < 2**16
            and (not genes or (min(genes) >= 0 and max(genes) <= 1 and math.isfinite(sum(genes))))
            and (metadata.generation == 0 or (abs(stored["f"]) < 1e9 and 0 <= stored["cr"] <= 1))
            and (metadata.fits is None or all(map(_is_sound_fit, metadata.fits.values())))
            and (metadata.warps is None or all(isinstance(w, str) for w in metadata.warps.values()))
            and isinstance(metadata.weights, list | None)
            and all(0 <= weight <= 1 for weight in metadata.weights or ())
            and isinstance(metadata.start, int | None)
            and isinstance(metadata.repeats, int | None)
            and isinstance(metadata.held, list | None)
            and isinstance(metadata.plan, dict | None)
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return metadata if is_sound else None


def is_repeat(trial: FrozenTrial) -> bool:
    """Whether the trial measures the noise. If it were pruned, only lucky repeats would count."""
    metadata = read_metadata(trial)
    return metadata is not None and metadata.repeats is not None
