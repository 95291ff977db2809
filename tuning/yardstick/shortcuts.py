"""Lets Optuna's samplers choose the same trials sooner, where there are many objectives.

With six, a study of TPE's takes an hour and one of `GPSampler`'s needs 15 GB or more. Both
shortcuts compute what Optuna does, up to rounding. No timing is taken under them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import moocore
from optuna._gp.acqf import logehvi

from optuna_de.core.arrays import Floats

_MANY = 4  # objectives


def _hypervolume(points: Floats, reference: Floats) -> float:
    return float(moocore.hypervolume(points, ref=reference))


def _logehvi_by_row(Y_post: Any, **boxes: Any) -> Any:
    """Optuna holds all candidates against all boxes in one array."""
    import torch

    if Y_post.requires_grad or Y_post.ndim < 3:
        return logehvi(Y_post, **boxes)
    return torch.cat([logehvi(row, **boxes) for row in Y_post.split(1)])


@contextmanager
def shortcuts(objectives: int) -> Iterator[None]:
    with ExitStack() as stack:
        if objectives >= _MANY:
            stack.enter_context(patch("optuna._hypervolume.hssp.compute_hypervolume", _hypervolume))
            stack.enter_context(patch("optuna._gp.acqf.logehvi", _logehvi_by_row))
        yield
