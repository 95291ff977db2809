"""The trial attribute of versions 1 to 3, as version 4."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_FIT_DEFAULTS = {"scales": None, "outlier_noise": -4.0}


def current_metadata(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in the current version. A fit no longer says whether it was `rotated`."""
    current = dict(stored)
    if current["version"] in (1, 2):  # which held one fit, in keys of their own
        fit = {key: current.pop(key, default) for key, default in _FIT_DEFAULTS.items()}
        scope, _ = current.pop("scope", "wide"), current.pop("rotated", None)
        current["fits"] = None if fit["scales"] is None else {scope: fit}
    if current["version"] in (1, 2, 3):
        fits = dict(current.get("fits") or {}).items()
        kept = {scope: {key: fit[key] for key in _FIT_DEFAULTS} for scope, fit in fits}
        current |= {"version": 4, "fits": kept or None}
    return current
