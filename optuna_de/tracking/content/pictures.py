"""The files that a run ends with. One that cannot be made costs the run nothing else."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from optuna_de._support.credentials import conceal
from optuna_de.core.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A panel for each of these metrics that the records hold.
_PANELS = {
    "best_value": "Best value",
    "hypervolume": "Hypervolume, to its own reference",
    "diversity": "Diversity",
    "gini": "Gini index",
}


@contextmanager
def leaving_out(what: str) -> Iterator[None]:
    """Turns a failure into a warning. Users' values and models can hold anything."""
    try:
        yield
    except Exception as error:
        why = conceal(str(error)).partition("\n")[0]
        warnings.warn(f"The MLflow run lacks {what} ({why}).", RuntimeWarning, stacklevel=3)


def can_draw() -> bool:
    """A light install has no pictures."""
    return find_spec("matplotlib") is not None


def picture(name: str, draw: Callable[[Any], Figure]) -> dict[str, bytes]:
    """`draw` is handed `plots.tracked`, which is loaded late as matplotlib is slow to import."""
    if can_draw():
        with leaving_out(f"{name}, which cannot be drawn"):
            from optuna_de.plots.canvas import as_png

            return {name: as_png(draw(import_module("optuna_de.plots.tracked")))}
    return {}


def overview(title: str, records: Sequence[Record], unit: str) -> dict[str, bytes]:
    """`unit` says what the records' `nfev` counts."""
    ordered = sorted(records, key=lambda record: record["nfev"])
    curves = {
        panel: points
        for metric, panel in _PANELS.items()
        if (points := [(r["nfev"], r[metric]) for r in ordered if _is_finite(r, metric)])
    }
    if not curves:
        return {}
    return picture("overview.png", lambda plots: plots.overview(title, curves, unit))


def _is_finite(record: Record, metric: str) -> bool:
    return math.isfinite(record.get(metric, math.nan))
