"""The one check of stored campaigns, searches and checkpoints: is the best result still right?

No check can show that code is unchanged, so the user says that by asking for reuse. The guard only
catches the edits that move the best value of code without noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Finding: TypeAlias = Literal["same", "noisy", "changed"]

MODEL_RTOL = 1e-7  # a fit's last digits depend on the number of threads
_FLOAT32_RTOL = 1e-5
_CANCELLATION = 1e-11  # the rounding error that is left where terms of size 1 cancel


def check_stored(
    stored: ArrayLike,
    evaluate: Callable[[], ArrayLike],
    *,
    rtol: float = 1e-9,
    scale: ArrayLike = 1.0,
) -> Finding:
    """Evaluates a stored result again, and if it differs, once more.

    Two fresh results that agree with each other are an edit: "changed". If they disagree the code
    is "noisy", and the stored result may be used. An error in `evaluate` is passed on.

    Args:
        stored: A number or several. NaN equals NaN.
        evaluate: Computes them again.
        rtol: The relative difference that rounding explains.
        scale: The size of a typical value, or of each. A value far smaller is compared only to
            1e-11 of it.
    """
    atol = _CANCELLATION * np.asarray(scale, dtype=float)
    fresh = np.array(evaluate(), dtype=float)  # a copy, since the code may reuse its buffer
    if _agree(stored, fresh, rtol, atol):
        return "same"
    return "changed" if _agree(fresh, evaluate(), rtol, atol) else "noisy"


def _agree(first: ArrayLike, second: ArrayLike, rtol: float, atol: Any) -> bool:
    one, other = np.asarray(first, dtype=float).ravel(), np.asarray(second, dtype=float).ravel()
    if one.shape != other.shape:
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        is_float32 = (one == one.astype(np.float32)) & (one != one.round())
        rtols = np.where(is_float32, _FLOAT32_RTOL, rtol)
        return bool(np.isclose(other, one, rtols, atol, equal_nan=True).all())
