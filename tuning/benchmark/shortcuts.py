"""Lets Optuna's samplers and pruners make the same choices sooner.

With six objectives, a study of TPE's takes an hour and one of `GPSampler`'s needs 15 GB or more.
Each shortcut computes what Optuna does, up to rounding. No timing is taken under them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import moocore
import numpy as np
from optuna import Study
from optuna.pruners import WilcoxonPruner
from optuna.samplers import GPSampler
from optuna.samplers._tpe.sampler import _split_trials
from optuna.trial import FrozenTrial
from scipy import stats

_MANY = 4  # objectives
_MOST_ENUMERATED = 13  # as in SciPy


@contextmanager
def shortcuts(study: Study) -> Iterator[None]:
    """For a study that runs one trial at a time."""
    with ExitStack() as stack:
        if isinstance(study.pruner, WilcoxonPruner):
            tests = SimpleNamespace(wilcoxon=_wilcoxon)
            stack.enter_context(patch("optuna.pruners._wilcoxon.ss", tests))
        if len(study.directions) > 1:
            stack.enter_context(_one_split_per_trial())
        if len(study.directions) >= _MANY:
            stack.enter_context(patch("optuna._hypervolume.hssp.compute_hypervolume", _hypervolume))
            if isinstance(study.sampler, GPSampler):
                stack.enter_context(_improvements_by_row())
        yield


def _wilcoxon(differences: np.ndarray, alternative: str, zero_method: str) -> object:
    """Where a few ranks tie, SciPy tries every pattern of signs, one at a time."""
    if len(differences) > _MOST_ENUMERATED:
        return stats.wilcoxon(differences, alternative=alternative, zero_method=zero_method)
    signs = np.sign(differences) * (1 if alternative == "less" else -1)
    ranks = stats.rankdata(np.abs(differences))[signs != 0]
    patterns = np.arange(2 ** len(ranks))[:, None] >> np.arange(len(ranks)) & 1
    return SimpleNamespace(pvalue=np.mean(patterns @ ranks <= ranks @ (signs[signs != 0] > 0)))


def _one_split_per_trial() -> AbstractContextManager[object]:
    """TPE sorts the same trials into good and bad again for each parameter."""
    splits: dict[int, object] = {}

    def split(study: Study, trials: list[FrozenTrial], n_below: int) -> object:
        if len(trials) not in splits:
            splits[len(trials)] = _split_trials(study, trials, n_below)
        return splits[len(trials)]

    return patch("optuna.samplers._tpe.sampler._split_trials", split)


def _hypervolume(points: np.ndarray, reference: np.ndarray) -> float:
    return float(moocore.hypervolume(points, ref=reference))


def _improvements_by_row() -> AbstractContextManager[object]:
    """Optuna holds all candidates against all boxes in one array."""
    import torch  # which only `GPSampler` needs
    from optuna._gp.acqf import logehvi

    def by_row(Y_post: Any, **boxes: Any) -> Any:
        if Y_post.requires_grad or Y_post.ndim < 3:
            return logehvi(Y_post, **boxes)
        return torch.cat([logehvi(row, **boxes) for row in Y_post.split(1)])

    return patch("optuna._gp.acqf.logehvi", by_row)
