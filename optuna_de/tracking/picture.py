"""The pictures that a study or a run ends with."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

from optuna_de.core.records import Record
from optuna_de.tracking.writer import RunWriter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE = "overview.png"
# A panel for each of these metrics that the records hold.
_PANELS: Mapping[str, str] = {
    "best_value": "Best value",
    "hypervolume": "Hypervolume",
    "diversity": "Diversity",
    "gini": "Gini index",
}


def log_picture(writer: RunWriter, records: Sequence[Record], unit: str) -> None:
    """`unit` says what the records' `nfev` counts."""
    ordered = sorted(records, key=lambda record: record["nfev"])
    curves = {
        title: points
        for metric, title in _PANELS.items()
        if (points := [(r["nfev"], r[metric]) for r in ordered if _is_finite(r, metric)])
    }
    if curves:
        log_figure(writer, PICTURE, lambda plots: plots.overview(writer.name, curves, unit))


def log_figure(writer: RunWriter, name: str, draw: Callable[[ModuleType], Figure]) -> None:
    """`draw` is handed the `plots` module, which is loaded late as matplotlib is slow to import."""
    if find_spec("matplotlib") is None:  # a light install has no pictures
        return
    try:
        from optuna_de import plots

        png = io.BytesIO()
        draw(plots).savefig(png, format="png", dpi=90)
    except Exception as error:  # the run's other results must still be written
        writer.drop(f"{name}, which cannot be drawn", error)
    else:
        writer.log_files(name, {name: png.getvalue()})


def _is_finite(record: Record, metric: str) -> bool:
    return math.isfinite(record.get(metric, math.nan))
