"""`IMDESampler` with one part of the tuning preset taken out, by patching it for each proposal."""

from __future__ import annotations

from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from optuna_de import IMDESampler

# What is patched, under `optuna_de`, and what takes its place.
_PATCHES: dict[str, tuple[str, Any]] = {
    "no-edge-prior": ("screening.expectations._FADED", 0),
    "no-main-effects": ("screening.expectations._HARMONICS", np.zeros(1)),
    "no-niches": ("screening.niches._NICHE_MEMBERS", 10**9),
    "no-redraws": ("screening.children.redraw_genes", lambda *_: None),
    "no-warps": ("samplers.tuning.preset.likelier_warping", lambda warping, *_: warping),
    "no-outliers": (
        "screening.observations.failed_values",
        lambda values, _: np.zeros(len(values), dtype=bool),
    ),
}


class _Patched(IMDESampler):
    def __init__(self, part: str, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.part = part

    def sample_relative(self, *arguments: Any) -> dict[str, Any]:
        target, replacement = _PATCHES[self.part]
        with mock.patch(f"optuna_de.{target}", replacement):
            return super().sample_relative(*arguments)


ABLATIONS = {f"imde-{part}": partial(_Patched, part) for part in _PATCHES}
