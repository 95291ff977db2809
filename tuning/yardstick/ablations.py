"""`IMDESampler` with one part of the tuning preset swapped."""

from __future__ import annotations

from functools import partial
from typing import Any

from optuna.samplers import BaseSampler

from optuna_de import IMDESampler
from optuna_de.core.arrays import Floats, Mask, Rng
from optuna_de.samplers.novelty import Tried
from optuna_de.samplers.sampler import with_parts
from optuna_de.samplers.tuning_preset import Parts


class _Forgetful(Tried):
    def first_untried(self, shown: Floats, running: Floats) -> int:
        return 0


def _uniform(genes: Floats, parents: Floats, categorical: Mask, rng: Rng) -> None:
    genes[:] = rng.random(genes.shape)


def _ablated(seed: int, **parts: Any) -> BaseSampler:
    return with_parts(IMDESampler(seed=seed), Parts(**parts))


ABLATIONS = {
    "imde-50-members": partial(IMDESampler, population_size=50),
    "imde-repeating": partial(_ablated, tried=_Forgetful),
    "imde-unscreened": partial(_ablated, acquisition=None),
    "imde-uniform-children": partial(_ablated, widen=_uniform),
}
