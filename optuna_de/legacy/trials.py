"""The trial attribute of versions 1 and 2."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_FIT_DEFAULTS = {"scales": None, "rotated": False, "outlier_noise": -4.0}


def current_metadata(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in the current version. The earlier ones held one fit, in keys of their own."""
    current = dict(stored)
    if current["version"] in (1, 2):
        fit = {key: current.pop(key, default) for key, default in _FIT_DEFAULTS.items()}
        scope = current.pop("scope", "wide")
        current["version"] = 3
        if fit["scales"] is not None:
            current["fits"] = {scope: fit}
    return current
