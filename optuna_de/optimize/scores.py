"""What objectives and constraints return, and its checks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optuna_de.core.arrays import Floats, Indices, fill_nan


class Scores(NamedTuple):
    """The values of some points, and if there are constraints, how the points meet them.

    Attributes:
        violations: The sum by which each point breaks them.
        inequalities: For each point, a row of how far it is past each inequality.
    """

    values: Floats
    violations: Floats | None = None
    inequalities: Floats | None = None

    def take(self, rows: Indices) -> Scores:
        return Scores._make(None if part is None else part[rows] for part in self)


def _numbers(returned: object, source: str) -> Floats:
    try:
        array = np.asarray(returned)
        if returned is None or array.dtype.kind in "cSU":
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise TypeError(f"{source} must return real numbers, not {returned!r:.80}.") from None


def checked_values(returned: object, count: int, advice: str = "leave") -> Floats:
    """`count` objective values as a flat array. `advice` is what to do with `vectorized=False`."""
    values = _numbers(returned, "The objective")
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"Expected one value for each of {count} points, but got shape {values.shape}. Points "
            "are the rows of an (n, D) array, so reduce along axis=1; for a function of one "
            f"point, {advice} vectorized=False."
        )
    return values.reshape(count)


def checked_value(returned: object) -> float:
    """The objective's value for one point."""
    if isinstance(returned, float):
        return returned
    value = _numbers(returned, "The objective")
    if value.size != 1:
        raise ValueError(
            f"The objective must return one number per point, but gave shape {value.shape}. If it "
            "takes an (n, D) array of points, pass vectorized=True."
        )
    return float(value.item())


def checked_rows(returned: object, count: int) -> Floats:
    """A constraint's values at `count` points, as a row for each."""
    margins = _numbers(returned, "A constraint")
    if margins.shape[:1] != (count,) or margins.ndim > 2:
        raise ValueError(
            f"Constraints for {count} points must have shape ({count},) or ({count}, m), not "
            f"{margins.shape}: give one row per point."
        )
    return margins.reshape(count, -1)


def summed_violations(returned: ArrayLike, count: int) -> Floats:
    """For each of `count` points, the sum of its positive constraint values; NaN is infinite."""
    with np.errstate(over="ignore"):
        totals: Floats = np.maximum(checked_rows(returned, count), 0.0).sum(axis=1)
    return fill_nan(totals, np.inf)
