"""The pictures that a tracked run ends with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure

from optuna_de.core.arrays import Floats, Indices
from optuna_de.plots.canvas import (
    literal,
    new_panels,
    scale_to_fit,
)


def overview(title: str, curves: Mapping[str, Sequence[tuple[float, float]]], unit: str) -> Figure:
    """A panel for each of a tracked run's `curves`; not part of the public interface."""
    figure, panels = new_panels(list(curves))
    figure.suptitle(literal(title))
    # Every tracked run waits for this picture, and fitted margins and minor ticks are slow.
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left=0.9 / figure.get_figwidth(), right=0.98, bottom=0.14, top=0.82, wspace=0.28, hspace=0.4
    )
    for axes, points in zip(panels, curves.values(), strict=True):
        spent, values = np.transpose(points)
        axes.step(spent, values, where="post", marker="." if len(points) < 30 else None)
        axes.set_xlabel(unit)
        axes.locator_params(axis="x", nbins=5, integer=True)
        scale_to_fit(axes, values)
        axes.minorticks_off()
    return figure


def front(title: str, values: Floats, rows: Indices, labels: Sequence[str]) -> Figure:
    """The `values`, of which the `rows` are the front; not part of the public interface."""
    count = len(labels)
    pairs = list(combinations(range(count), 2)) if count <= 3 else [(0, y) for y in range(1, count)]
    figure, panels = new_panels([""] * len(pairs))
    figure.suptitle(literal(title))
    # A trial that diverged would squeeze the front into a corner.
    low, high = values[rows].min(axis=0), values[rows].max(axis=0)
    is_near = ((values >= 2 * low - high) & (values <= 2 * high - low)) | (low == high)
    others = values[is_near.all(axis=1)]
    for axes, (x, y) in zip(panels, pairs, strict=True):
        axes.scatter(others[:, x], others[:, y], s=8, color="0.75", label="other trials")
        axes.scatter(values[rows, x], values[rows, y], s=20, color="C0", label="front")
        for axis, name in ((x, "x"), (y, "y")):
            is_wide = others[:, axis].min() > 0 and high[axis] > 30 * low[axis]
            scale = "log" if is_wide else "linear"
            axes.set(**{f"{name}label": literal(labels[axis]), f"{name}scale": scale})
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
