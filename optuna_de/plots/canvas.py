"""What the pictures share: panels, colours, scales and legends."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from optuna_de._support.credentials import conceal
from optuna_de.core.arrays import Floats

# Okabe and Ito's palette for the colour-blind, less its yellow, with two of Paul Tol's. In grey the
# dashes and markers tell curves apart. The three counts have no common factor.
_COLOURS = (
    "#0072b2",
    "#e69f00",
    "#000000",
    "#009e73",
    "#d55e00",
    "#56b4e9",
    "#cc79a7",
    "#999933",
    "#882255",
)
_DASHES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (2, 3)))
_MARKERS = "os^DvPX<>*h"


def colour(index: int) -> str:
    """An algorithm's, here and in MLflow; not part of the public interface."""
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def line_style(index: int, curve: ArrayLike = ()) -> dict[str, Any]:
    """A curve's looks. Its markers are staggered, so that curves which coincide all show."""
    spacing = {"markevery": (0.035 * (index % 6), 0.21)} if np.isfinite(curve).sum() > 2 else {}
    looks = {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)]}
    return looks | {"marker": marker(index), "markersize": 5, **spacing}


def literal(text: object) -> str:
    """A user's label without secrets, which matplotlib neither hides nor reads as mathematics."""
    return re.sub("^_", " _", conceal(str(text))).replace("$", r"\$")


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
            handles.values(),
            handles,
            loc="outside upper center",
            ncols=columns,
            frameon=False,
            handlelength=3.5,
        )
        more_rows = math.ceil(len(handles) / columns) - 1
        figure.set_figheight(figure.get_figheight() + 0.22 * more_rows)
    return figure


def spans_decades(values: Floats) -> bool:
    """Whether they are all positive, and far enough apart for a log scale."""
    return bool(len(values) and 0 < 30 * values.min() < values.max())


def scale_to_fit(axes: Axes) -> None:
    """A log scale for the lines of the `axes` if they span decades, with room for 0."""
    values = np.concatenate([[], *(line.get_ydata() for line in axes.lines)])
    values = values[np.isfinite(values)]
    if spans_decades(values):
        axes.set_yscale("log")
    elif spans_decades(others := values[values != 0]):
        floor = 10 ** math.floor(math.log10(max(others.min(), others.max() * 1e-40)))
        axes.set_yscale("symlog", linthresh=floor)
        axes.set_ylim(-floor / 2, 3 * others.max())
        axes.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]


def ranked_bars(title: str, lengths: Mapping[str, float], fmt: str, shades: Any = None) -> Figure:
    """A labelled bar for each of the `lengths`, from the top down."""
    figure, (axes,) = new_panels([title], height=0.6 + 0.3 * len(lengths))
    names = map(conceal, lengths)  # while a secret still has its name before it
    labels = [literal(name if len(name) <= 40 else f"...{name[-37:]}") for name in names]
    bars = axes.barh(range(len(labels)), list(lengths.values()), color=shades, tick_label=labels)
    axes.bar_label(bars, fmt=fmt, padding=3)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    return figure


def as_png(figure: Figure, dpi: int = 90) -> bytes:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi)
    return png.getvalue()
