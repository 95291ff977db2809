"""The pictures that a tracked run ends with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from optuna import Study

from optuna_de.core.arrays import Floats
from optuna_de.core.fronts import joined_front
from optuna_de.plots.canvas import (
    line_style,
    literal,
    new_panels,
    ranked_bars,
    scale_to_fit,
    spans_decades,
    with_legend,
)
from optuna_de.plots.sources import held, metric
from optuna_de.screening.divergence import diverged, typical_of
from optuna_de.study.outcomes import outcome, signs_of

_POINTS, _MOST_BARS = 40, 20
_ERROR_FLOOR, _REGRET_FLOOR = 1e-8, 1e-3


def median_curves(campaign: Any) -> Figure:
    """One curve per algorithm over all of a campaign's problems; not part of the public interface.

    Each problem gives the median of its runs. Errors are pooled by their geometric mean, so that no
    problem's scale counts, and the other traces by their median.
    """
    spent = np.linspace(0, max(run.nfev for run in campaign.runs), _POINTS + 1)[1:]

    def medians(algorithm: str, problem: str, name: str) -> Floats:
        traces = [run.trace for run in campaign.runs_of(algorithm, problem)]
        curves = [held(trace, metric(trace, name), spent) for trace in traces]
        return np.asarray(pd.DataFrame(curves).median())

    def errors(algorithm: str, problem: str) -> Floats:
        own = medians(algorithm, problem, "error") / campaign.error_unit(problem)
        is_regret = campaign.unit != "evaluations"
        floored: Floats = own.clip(0, 1) + _REGRET_FLOOR if is_regret else own.clip(_ERROR_FLOOR)
        return floored

    gap = "regret" if campaign.directions else "error"
    titles = [
        f"median {gap}\n(lower is better)",
        "median\ndiversity",
        "median Gini index\nabove the best",
    ]
    figure, panels = new_panels(titles)
    figure.set_size_inches(7.6, 3.1)
    for index, a in enumerate(campaign.algorithms):
        curves = [np.exp(np.log([errors(a, p) for p in campaign.problems]).mean(axis=0))]
        for name in ("diversity", "gini"):
            curves.append(pd.DataFrame([medians(a, p, name) for p in campaign.problems]).median())
        for axes, curve in zip(panels, curves, strict=True):
            axes.plot(spent, curve, label=literal(a), **line_style(index, curve))
    for axes in panels:
        axes.set_xlabel(campaign.unit)
        axes.locator_params(axis="x", nbins=3, integer=True)
    for axes in panels[:2]:
        scale_to_fit(axes)
    return with_legend(figure, 1)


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
        scale_to_fit(axes)
        axes.minorticks_off()
    return figure


def front(study: Study, title: str = "") -> Figure:
    """The `study`'s feasible trials and their front; not part of the public interface."""
    signs = signs_of(study)
    names = study.metric_names or [f"value_{axis}" for axis in range(len(signs))]
    labels = [f"{n} ({way.name.lower()})" for n, way in zip(names, study.directions, strict=True)]
    results = [t.values for t in study.get_trials(deepcopy=False) if outcome(t).is_feasible]
    values = np.reshape(results, (len(results), len(signs))).clip(-1e300, 1e300)
    count = len(labels)
    pairs = list(combinations(range(count), 2)) if count <= 3 else [(0, y) for y in range(1, count)]
    figure, panels = new_panels([""] * len(pairs))
    figure.suptitle(literal(title))
    if not results:
        return figure
    losses = signs * values
    rows = joined_front(losses, np.arange(0), np.arange(len(values)))
    # A penalty that is returned at once lies on the front, and would squeeze it into a line.
    is_sound = ~diverged(losses, typical_of(losses))[rows]
    rows = rows[is_sound] if is_sound.any() else rows
    # A trial that diverged would squeeze the front into a corner.
    low, high = values[rows].min(axis=0), values[rows].max(axis=0)
    is_near = ((values >= 2 * low - high) & (values <= 2 * high - low)) | (low == high)
    others = values[is_near.all(axis=1)]
    for axes, (x, y) in zip(panels, pairs, strict=True):
        axes.scatter(others[:, x], others[:, y], s=8, color="0.75", label="other trials")
        axes.scatter(values[rows, x], values[rows, y], s=20, color="C0", label="front")
        for axis, name in ((x, "x"), (y, "y")):
            is_wide = others[:, axis].min() > 0 and spans_decades(values[rows, axis])
            scale = "log" if is_wide else "linear"
            axes.set(**{f"{name}label": literal(labels[axis]), f"{name}scale": scale})
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def importances(title: str, shares: Mapping[str, float]) -> Figure:
    """A bar for each of the first `shares`; not part of the public interface."""
    percentages = {name: 100 * shares[name] for name in list(shares)[:_MOST_BARS]}
    figure = ranked_bars(title, percentages, "%.0f%%")
    figure.axes[0].set_xlabel("share of the variation in value (%)")
    return figure
