"""The settings that Syne Tune's two transfer methods propose. Neither reads the new results."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from optuna import Study
from optuna.distributions import CategoricalDistribution, IntDistribution
from syne_tune import config_space
from syne_tune.optimizer.schedulers.transfer_learning.quantile_based import quantile_based_searcher
from syne_tune.optimizer.schedulers.transfer_learning.transfer_learning_task_evaluation import (
    TransferLearningTaskEvaluations,
)
from syne_tune.optimizer.schedulers.transfer_learning.zero_shot import ZeroShotTransfer

Params = dict[str, Any]
_ZERO_SHOT_POOL, _QUANTILE_POOL = 10_000, 100_000  # the numbers that Syne Tune draws


def _domain(kind: Any) -> Any:
    if isinstance(kind, CategoricalDistribution):
        return config_space.choice(list(kind.choices))
    if isinstance(kind, IntDistribution):
        return (config_space.lograndint if kind.log else config_space.randint)(kind.low, kind.high)
    return (config_space.loguniform if kind.log else config_space.uniform)(kind.low, kind.high)


class _Sources:
    """In Syne Tune's terms. It knows no conditions, so an inactive parameter is drawn at random."""

    def __init__(self, studies: Sequence[Study], seed: int) -> None:
        logging.getLogger("syne_tune").setLevel(logging.ERROR)
        kinds = {n: kind for s in studies for t in s.trials for n, kind in t.distributions.items()}
        self.space = {name: _domain(kind) for name, kind in sorted(kinds.items())}
        self._rng = np.random.RandomState(seed)
        self.evaluations = {str(i): self._evaluations(study) for i, study in enumerate(studies)}

    def drawn(self, count: int) -> list[Params]:
        columns = [d.sample(size=count, random_state=self._rng) for d in self.space.values()]
        return [dict(zip(self.space, row, strict=True)) for row in zip(*columns, strict=True)]

    def _evaluations(self, study: Study) -> TransferLearningTaskEvaluations:
        trials = study.get_trials(deepcopy=False)
        rows = [fill | t.params for fill, t in zip(self.drawn(len(trials)), trials, strict=True)]
        values = np.array([trial.value for trial in trials]).reshape(-1, 1, 1, 1)
        return TransferLearningTaskEvaluations(self.space, pd.DataFrame(rows), ["error"], values)


def zero_shot(studies: Sequence[Study], count: int, seed: int) -> list[Params]:
    """Wistuba and others' "Sequential Model-Free Hyperparameter Tuning", with surrogates."""
    sources = _Sources(studies, seed)
    pool = itertools.cycle(sources.drawn(_ZERO_SHOT_POOL))

    class Aligned(ZeroShotTransfer):
        """Its ranks need the same candidates for every source, which version 0.16 draws anew."""

        def _sample_random_config(self, config_space: Any) -> Params:
            return next(pool)

    method = Aligned(
        sources.space, "error", sources.evaluations, use_surrogates=True, random_seed=seed
    )
    return [method.get_config() for _ in range(count)]


def quantile(studies: Sequence[Study], count: int, seed: int) -> list[Params]:
    """Salinas and others' "A Quantile-based Approach for Hyperparameter Transfer Learning"."""
    sources = _Sources(studies, seed)
    pool = iter(sources.drawn(_QUANTILE_POOL))

    class Pooled(quantile_based_searcher.QuantileBasedSurrogateSearcher):
        """Draws its candidates all at once, which is quicker."""

        def _sample_random_config(self) -> Params:
            return next(pool)

    method = Pooled(sources.space, sources.evaluations, random_seed=seed)
    return [method.suggest() for _ in range(count)]
