"""What the pictures share: panels, colours, scales and legends."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from optuna_de.core.arrays import Floats

_STRONG_THEN_PALE = [*range(0, 20, 2), *range(1, 20, 2)]


def colour(index: int) -> str:
    """An algorithm's, here and in MLflow; not part of the public interface."""
    return to_hex(colormaps["tab20"](_STRONG_THEN_PALE[index % 20]))


def literal(text: object) -> str:
    """Keeps matplotlib from reading a user's label as mathematics, or as one to hide."""
    return re.sub("^_", " _", str(text)).replace("$", r"\$")


def new_panels(titles: Sequence[str], height: float = 3.2) -> tuple[Figure, list[Axes]]:
    columns = min(len(titles), 2 if len(titles) == 4 else 3)
    rows = math.ceil(len(titles) / columns)
    figure = Figure((max(6.4, 4.2 * columns), height * rows + 0.8), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(literal(title))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def with_legend(figure: Figure, fewest: int = 2) -> Figure:
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        found, labels = axes.get_legend_handles_labels()
        handles.update(zip(labels, found, strict=True))
    if len(handles) >= fewest:
        columns = min(len(handles), int(figure.get_figwidth() // 2.5))
        figure.legend(
            handles.values(), handles, loc="outside upper center", ncols=columns, frameon=False
        )
        more_rows = math.ceil(len(handles) / columns) - 1
        figure.set_figheight(figure.get_figheight() + 0.22 * more_rows)
    return figure


def scale_to_fit(axes: Axes, values: Floats) -> None:
    """A log scale for values that span decades, with room for 0."""
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if len(positive) and values.min() >= 0 and positive.max() > 30 * positive.min():
        if values.min() > 0:
            axes.set_yscale("log")
        else:
            floor = 10 ** math.floor(math.log10(max(positive.min(), positive.max() * 1e-40)))
            axes.set_yscale("symlog", linthresh=floor)
            axes.set_ylim(-floor / 2, 3 * positive.max())
            axes.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]


def is_campaign(source: Any) -> bool:
    return hasattr(source, "runs_of")
