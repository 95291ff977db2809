"""The array types that every layer passes around."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Rng: TypeAlias = np.random.Generator


def fill_nan(values: Floats, others: Floats | float) -> Floats:
    """The `values`, with the `others` in place of each NaN."""
    return np.where(np.isnan(values), others, values)
