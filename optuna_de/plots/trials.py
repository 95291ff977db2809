"""The charts of a study's page. Their margins are fixed, since fitting them takes twice as long."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from optuna import Study
from optuna.trial import FrozenTrial, TrialState

from optuna_de._support.credentials import MASK, conceal, unless_secret
from optuna_de.core.arrays import Floats, Mask
from optuna_de.core.records import CANDIDATE_ATTR, Record
from optuna_de.plots.canvas import colour, literal, spans_decades
from optuna_de.study.outcomes import Standing, outcome, signs_of

_BLUE, _ORANGE, _RED, _GREY = colour(0), colour(1), colour(4), "0.6"
_EARLY_TO_LATE = LinearSegmentedColormap.from_list("", ["#b5d9ee", _BLUE, "#032b45"])
_UNSCORED = {Standing.PRUNED: ("|", _GREY), Standing.FAILED: ("x", _RED)}
_CURVES = {
    TrialState.PRUNED: ("pruned", _GREY),
    TrialState.FAIL: ("failed", _RED),
    TrialState.COMPLETE: ("complete", _BLUE),
}
_WIDE, _HALF, _THIRD = 7.6, 2.95, 2.47  # inches
_LARGEST = 1e150  # that an axis can span
_MOST_CURVES, _MOST_LABELS = 300, 8


class Objective:
    """One objective of a study's finished trials, and the axis that shows it.

    Attributes:
        values: A pruned trial has its last report, and one that failed has NaN.
        is_marked: Which is the recommended trial, if there is one.
    """

    def __init__(self, study: Study, axis: int, recommended: int | None) -> None:
        self.trials = [t for t in study.get_trials(deepcopy=False) if t.state.is_finished()]
        self.sign = float(signs_of(study)[axis])
        outcomes = [outcome(trial, self.sign, axis) for trial in self.trials]
        self.standings = np.array([found.standing for found in outcomes], dtype=int)
        losses = np.array([found.value for found in outcomes])
        self.values = np.where(
            np.isinf(losses), np.nan, self.sign * losses.clip(-_LARGEST, _LARGEST)
        )
        self.numbers = np.array([trial.number for trial in self.trials], dtype=int)
        self.is_marked: Mask = self.numbers == recommended
        self.is_complete = self.standings <= Standing.INFEASIBLE
        plain = "value" if len(study.directions) == 1 else f"value_{axis}"
        self.label = conceal(study.metric_names[axis]) if study.metric_names else plain

    def parameter_names(self) -> list[str]:
        """Of the complete trials, without those that hold a secret."""
        settings = [_setting(self.trials[row]) for row in np.flatnonzero(self.is_complete)]
        pairs = (pair for setting in settings for pair in setting.items())
        return list({name: None for name, value in pairs if unless_secret(name, value) is not MASK})

    def fit_axis(self, axes: Axes, values: Floats) -> tuple[float, float]:
        """Fixes the y axis to the `values`, less outliers on the bad side; returns that range."""
        if not len(values := values[np.isfinite(values)]):
            return 0.0, 1.0
        is_log = self.sign > 0 and spans_decades(values)
        losses = np.log(values) if is_log else self.sign * values
        best, bulk = losses.min(), np.quantile(losses, 0.75)
        shown = values[losses <= bulk + 3 * (bulk - best)] if bulk > best else values
        if is_log and spans_decades(shown):
            axes.set_yscale("log")
            axes.minorticks_off()
        else:
            axes.locator_params(axis="y", nbins=5)
        axes.update_datalim([(0, shown.min()), (0, shown.max())], updatex=False)
        axes.autoscale_view(scalex=False)
        axes.set_autoscaley_on(False)
        return float(shown.min()), float(shown.max())

    def draw(self, axes: Axes, x: Floats) -> tuple[float, float]:
        """Each trial at its `x`, with outliers at the bad edge; returns the range of the rest."""
        span = self.fit_axis(axes, self.values[self.is_complete])
        y, standings, arrow = self.values.clip(*span), self.standings, "^" if self.sign > 0 else "v"
        is_inside, shades = y == self.values, _EARLY_TO_LATE(np.linspace(0, 1, len(x)))

        def scatter(label: str, rows: Mask, size: int, **looks: Any) -> None:
            if (rows & np.isfinite(x)).any():
                axes.scatter(x[rows], y[rows], size, label=label, **looks)

        is_feasible = is_inside & (standings == Standing.FEASIBLE)
        is_infeasible = is_inside & (standings == Standing.INFEASIBLE)
        scatter("trial", is_feasible, 13, c=shades[is_feasible])
        scatter("infeasible", is_infeasible, 13, fc="none", ec=_RED)
        scatter("off the chart", self.is_complete & ~is_inside, 18, c=_GREY, marker=arrow)
        scatter("recommended", self.is_marked, 130, c=_ORANGE, marker="*", ec="k", lw=0.6, zorder=5)
        strip: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "ms": 4, "clip_on": False}
        for standing, (marker, shade) in _UNSCORED.items():
            if len(own := x[standings == standing]):
                height = np.full(len(own), 1.02 if self.sign > 0 else 0.02)
                axes.plot(own, height, marker, color=shade, label=standing.name.lower(), **strip)
        return span


def _setting(trial: FrozenTrial) -> Mapping[str, Any]:
    """A search's trial has the estimator's values beside its own parameters."""
    candidate = trial.user_attrs.get(CANDIDATE_ATTR)
    return candidate if isinstance(candidate, dict) else trial.params


def _chart(width: float, height: float, *, has_legend: bool = False) -> tuple[Figure, Axes]:
    figure = Figure((width, height))
    left, right, bottom, top = 0.68 if has_legend else 0.52, 1.35 if has_legend else 0.1, 0.42, 0.16
    axes = figure.add_axes(
        (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    )
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_fontsize(8)
        axis.get_offset_text().set_fontsize(8)
    return figure, axes


def _finish(axes: Axes, x_label: str, y_label: str = "") -> None:
    axes.set(xlabel=x_label, ylabel=literal(y_label))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)


def values(objective: Objective) -> Figure:
    """Each trial's value against its number, with the best feasible one so far."""
    figure, axes = _chart(_WIDE, 2.3, has_legend=True)
    x, sign = objective.numbers.astype(float), objective.sign
    span, is_feasible = objective.draw(axes, x), objective.standings == Standing.FEASIBLE
    if is_feasible.any():
        best = sign * np.fmin.accumulate(np.where(is_feasible, sign * objective.values, np.nan))
        axes.step(x, best.clip(*span), where="post", color="black", lw=1, label="best so far")
    _finish(axes, "trial", f"{objective.label} ({'lower' if sign > 0 else 'higher'} is better)")
    return figure


def parameter(objective: Objective, name: str) -> Figure:
    """The trials' values against one of their parameters."""
    figure, axes = _chart(_THIRD, 1.75)
    settings = (_setting(trial) for trial in objective.trials)
    tried = {row: own[name] for row, own in enumerate(settings) if name in own}
    x = np.full(len(objective.trials), np.nan)
    if all(map(_is_number, tried.values())):
        x[list(tried)] = list(tried.values())
        kind = objective.trials[max(tried)].distributions.get(name)
        is_wide = getattr(kind, "log", spans_decades(x[list(tried)]))
        if is_wide and 0 < 10 * np.nanmin(x) < np.nanmax(x):
            axes.set_xscale("log")
            axes.minorticks_off()
        else:
            axes.locator_params(axis="x", nbins=4, integer=bool((x[list(tried)] % 1 == 0).all()))
    else:
        x[list(tried)] = _choice_axis(axes, [conceal(str(value)) for value in tried.values()])
    objective.draw(axes, x)
    return figure


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < _LARGEST


def _choice_axis(axes: Axes, choices: Sequence[str]) -> Floats:
    """Labels the x axis, and returns each choice's place, spread a little so that ties show."""
    places = {choice: place for place, choice in enumerate(sorted(set(choices)))}
    named = list(places)[:: math.ceil(len(places) / _MOST_LABELS)]
    is_crowded = len(named) * max(map(len, named)) > 26
    room = 11 if is_crowded else 26
    labels = [
        literal(n if len(n) <= room else f"{n[: room - 1]}\N{HORIZONTAL ELLIPSIS}") for n in named
    ]
    slant: dict[str, Any] = {"rotation": 25, "ha": "right", "fontsize": 7} if is_crowded else {}
    axes.set_xticks([places[choice] for choice in named], labels, **slant)
    axes.set_xlim(-0.5, len(places) - 0.5)
    return np.array([places[c] + 0.3 * (0.618 * i % 1 - 0.5) for i, c in enumerate(choices)])


def learning_curves(objective: Objective) -> Figure | None:
    """What the trials reported, if any reported twice. Many trials are thinned."""
    reporting = [trial for trial in objective.trials if len(trial.intermediate_values) > 1]
    if not reporting:
        return None

    def curve(trial: FrozenTrial) -> Floats:
        points = np.array(sorted(trial.intermediate_values.items()), dtype=float)
        return np.compress(np.abs(points[:, 1]) < _LARGEST, points, axis=0)

    figure, axes = _chart(_WIDE, 2.3, has_legend=True)
    shown = reporting[:: math.ceil(len(reporting) / _MOST_CURVES)]
    objective.fit_axis(axes, np.concatenate([curve(trial)[:, 1] for trial in shown]))
    for state, (label, shade) in _CURVES.items():
        if lines := [curve(trial) for trial in shown if trial.state == state]:
            axes.add_collection(LineCollection(lines, color=shade, lw=0.8, alpha=0.5, label=label))
    for row in np.flatnonzero(objective.is_marked):
        if (trial := objective.trials[row]) in reporting:
            axes.plot(*curve(trial).T, color=_ORANGE, lw=2, label="recommended")
    axes.autoscale_view()
    _finish(axes, "step", "reported value")
    return figure


def trace(records: Sequence[Record], metric: str) -> Figure | None:
    """A metric of the `records` against the trials that have run, if any has it."""
    points = [(r["nfev"], r[metric]) for r in records if abs(r.get(metric, math.nan)) < _LARGEST]
    if not points:
        return None
    figure, axes = _chart(_HALF, 1.75)
    axes.plot(*np.transpose(points), color=_BLUE, marker="." if len(points) < 60 else None)
    axes.set_ylim(bottom=0)
    axes.locator_params(nbins=5)
    _finish(axes, "trials")
    return figure
