"""`IMDESampler` with one part of the tuning preset swapped, or one setting changed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from optuna.samplers import BaseSampler

from optuna_de import IMDESampler
from optuna_de.core.arrays import Floats, Mask, Rng
from optuna_de.samplers.novelty import Tried
from optuna_de.samplers.sampler import with_parts
from optuna_de.samplers.tuning_preset import PresetParts
from optuna_de.screening.picking import Parts
from optuna_de.screening.settlements import Turn
from optuna_de.screening.surrogate import ModelParts
from optuna_de.screening.targets import beyond_cliff


class _Forgetful(Tried):
    def first_untried(self, shown: Floats, running: Floats) -> int:
        return 0


def _uniform(genes: Floats, share: float, categorical: Mask, rng: Rng) -> None:
    genes[:] = rng.random(genes.shape)


def _preset(**parts: Any) -> Callable[..., BaseSampler]:
    return lambda seed: with_parts(IMDESampler(seed=seed), PresetParts(**parts))


def _screening(**parts: Any) -> Callable[..., BaseSampler]:
    return _preset(screening=Parts(**parts))


def _model(**parts: Any) -> Callable[..., BaseSampler]:
    return _screening(model=ModelParts(**parts))


ABLATIONS = {
    "imde-k1": "imde:k=1",
    "de-edm-near": "de-edm:d_i=0",
    "imde-wide-turns": _screening(turn=lambda *_: Turn("wide")),
    "imde-repeating": _preset(tried=_Forgetful),
    "imde-unscreened": _screening(model=None),
    "imde-uniform-children": _screening(redraw=_uniform),
    "imde-no-redraws": _screening(redraw=lambda *_: None),
    "imde-no-cliffs": _model(failures=lambda values: np.zeros(len(values), dtype=bool)),
    "imde-no-plateaus": _model(failures=beyond_cliff),
    "imde-no-outliers": _model(outliers=np.zeros_like),
    "imde-one-warp": _model(offsets=(1.0,)),
    "imde-no-classifier": _model(classifier=None),
    "imde-no-margins": _model(reads_margins=False),
    "imde-no-warps": _preset(warps=lambda space, _: [{}] * len(space)),
    "imde-late-start": "imde:n_startup_trials=10",
    "imde-no-bowl": _model(bowl=0.0),
    "imde-no-rotation": _model(may_rotate=False),
}
