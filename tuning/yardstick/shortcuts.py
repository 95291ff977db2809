"""Lets Optuna's samplers choose the same trials sooner, where there are several objectives.

With six, a study of TPE's takes an hour and one of `GPSampler`'s needs 15 GB or more. Each
shortcut computes what Optuna does, up to rounding. No timing is taken under them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import moocore
from optuna import Study
from optuna.samplers import GPSampler
from optuna.samplers._tpe.sampler import _split_trials
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats

_MANY = 4  # objectives


@contextmanager
def shortcuts(study: Study) -> Iterator[None]:
    """For a study that runs one trial at a time."""
    with ExitStack() as stack:
        stack.enter_context(_one_split_per_trial())
        if len(study.directions) >= _MANY:
            stack.enter_context(patch("optuna._hypervolume.hssp.compute_hypervolume", _hypervolume))
            if isinstance(study.sampler, GPSampler):
                stack.enter_context(_improvements_by_row())
        yield


def _one_split_per_trial() -> AbstractContextManager[object]:
    """TPE sorts the same trials into good and bad again for each parameter."""
    splits: dict[int, object] = {}

    def split(study: Study, trials: list[FrozenTrial], n_below: int) -> object:
        if len(trials) not in splits:
            splits[len(trials)] = _split_trials(study, trials, n_below)
        return splits[len(trials)]

    return patch("optuna.samplers._tpe.sampler._split_trials", split)


def _hypervolume(points: Floats, reference: Floats) -> float:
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
