"""Hypervolumes of minimised points, with the origin as the reference."""

from __future__ import annotations

import re

import moocore
import numpy as np
from filelock import FileLock

from tuning.store import RESULTS, SCRATCH

_MOST_EXACT = 5  # objectives
_KEPT_POINTS = 300  # of a joint front, for the runs that another checkout adds


def _front(points: np.ndarray) -> np.ndarray:
    inside = np.unique(points[(points < 0).all(axis=1)], axis=0)
    return inside[moocore.is_nondominated(inside)] if len(inside) else inside


def volume(points: np.ndarray) -> float:
    """An estimate where there are many objectives."""
    front, origin = _front(points), np.zeros(points.shape[1])
    if not len(front):
        return 0.0
    if len(origin) <= _MOST_EXACT:
        return float(moocore.hypervolume(front, ref=origin))
    return float(moocore.hv_approx(front, ref=origin, nsamples=2**12))


def joint_volume(task: str, points: np.ndarray) -> float:
    """With the points of all earlier runs. Their front is too large to commit, so a sample is."""
    name = f"{re.sub('[/:]', '.', task)}.npy"
    whole, sample = SCRATCH / name, RESULTS / "benchmark" / "fronts" / name
    SCRATCH.mkdir(exist_ok=True)
    with FileLock(SCRATCH / "fronts.lock"):
        earlier = next((np.load(path) for path in (whole, sample) if path.exists()), points[:0])
        front = _front(np.vstack([earlier, points]))
        np.save(whole, front)
        spaced = np.linspace(0, len(front) - 1, min(len(front), _KEPT_POINTS)).round().astype(int)
        np.save(sample, front[spaced].astype(np.float32))
    return volume(front)
