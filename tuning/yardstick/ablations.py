"""`IMDESampler` with one part of the tuning preset taken away."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from optuna import Study

from optuna_de import IMDESampler
from optuna_de.core.arrays import Floats
from optuna_de.core.population import Brood
from optuna_de.samplers.proposer import Proposer
from optuna_de.samplers.tuning_preset import TuningProposer


class _Unscreened(TuningProposer):
    def _model(self, *_: Any) -> tuple[None, None]:
        return None, None


class _Repeating(TuningProposer):
    def _untried(self, ranked: Floats, *_: Any) -> tuple[int, Floats]:
        return 0, ranked[0]


class _Uniform(TuningProposer):
    def _breed(self, *arguments: Any) -> Brood:
        brood = super()._breed(*arguments)
        return replace(brood, genes=arguments[-1].random(brood.genes.shape))


class _Ablated(IMDESampler):
    def __init__(self, proposer: type[Proposer], seed: int) -> None:
        super().__init__(seed=seed)
        self._proposer_class = proposer

    def _make_proposer(self, study: Study, entropy: int) -> Proposer:
        return self._proposer_class(study, self._plan, entropy)


ABLATIONS = {
    "imde-50-members": partial(IMDESampler, population_size=50),
    "imde-repeating": partial(_Ablated, _Repeating),
    "imde-unscreened": partial(_Ablated, _Unscreened),
    "imde-uniform-children": partial(_Ablated, _Uniform),
}
