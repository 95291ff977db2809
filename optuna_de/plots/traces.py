"""What runs recorded as they went: convergence, diversity and the variants' own measures."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from optuna_de.core.arrays import Floats
from optuna_de.core.measures import exploration_percentages
from optuna_de.core.records import Record
from optuna_de.plots.canvas import (
    colour,
    line_style,
    literal,
    marker,
    new_panels,
    scale_to_fit,
    with_legend,
)
from optuna_de.plots.sources import Runs, Traces, held, is_campaign, metric, runs_in

_Curve = Callable[[Sequence[Record]], Floats]


def _metric(name: str) -> _Curve:
    return lambda records: metric(records, name)


def _draw_band(
    axes: Axes, traces: Traces, curve: _Curve, exact: bool, index: int, **looks: Any
) -> None:
    """The runs' median and quartiles. `exact` is for traces that have a record of every change."""
    runs = [(trace, values) for trace in traces if not np.isnan(values := curve(trace)).all()]
    if not runs:
        return
    spent = [metric(trace, "nfev")[~np.isnan(values)] for trace, values in runs]
    grid = np.unique(np.concatenate(spent)) if exact else max(spent, key=lambda steps: steps[-1])
    # Order statistics, which unlike percentiles bear infinity.
    ranked = np.sort([held(trace, values, grid) for trace, values in runs], axis=0)
    quarter, half = (len(runs) - 1) // 4, (len(runs) - 1) // 2
    median = (ranked[half] + ranked[-1 - half]) / 2
    if np.isfinite(median).any():
        axes.plot(grid, median, **line_style(index, median) | looks)
        low, high = ranked[quarter], ranked[-1 - quarter]
        axes.fill_between(grid, low, high, color=colour(index), alpha=0.15, linewidth=0)


def _settlements(traces: Traces) -> range:
    """The numbers of IMDE's settlements; none for another variant."""
    names = {name for trace in traces for name in trace[-1]}
    return range(sum(name.startswith("settlement_") and name.endswith("/f") for name in names))


def _over_time(
    runs: Runs,
    curves: Mapping[str, _Curve],
    y_label: str,
    *,
    log: bool = False,
    per_settlement: Mapping[str, str] | None = None,
    only_from: str | None = None,
) -> Figure:
    """`per_settlement` names the metrics that replace `curves` in IMDE's runs."""
    figure, panels = new_panels(list(runs.traces))
    is_exact, is_of_campaign = runs.unit != "evaluations", runs.progress == "error"
    for axes, algorithms in zip(panels, runs.traces.values(), strict=True):
        groups: list[tuple[str, Traces, Mapping[str, _Curve]]] = []  # each has a colour
        for algorithm, traces in algorithms.items():
            if per_settlement and (settlements := _settlements(traces)):
                for i in settlements:
                    own = {k: _metric(f"settlement_{i}/{v}") for k, v in per_settlement.items()}
                    groups.append((f"{algorithm} settlement {i}", traces, own))
            else:
                groups.append((algorithm, traces, curves))
        for index, (group, traces, drawn) in enumerate(groups):
            for kind, (name, curve) in enumerate(drawn.items()):
                looks = {"label": literal(f"{group} {name}".strip())}
                if len(drawn) > 1:  # the marker then tells whose it is
                    looks["linestyle"] = ["-", "--"][kind]
                _draw_band(axes, traces, curve, is_exact, index if group else kind, **looks)
        axes.set(xlabel=runs.unit, ylabel=y_label)
        axes.locator_params(axis="x", nbins=5, integer=True)
        if log:
            scale_to_fit(axes)
    is_empty = not any(axes.lines for axes in panels)
    if is_empty and only_from:
        raise ValueError(f"Only {only_from} records its {y_label}: draw a source that used it.")
    if is_empty and y_label == "hypervolume":
        raise ValueError("A hypervolume needs ten feasible trials: run more of them first.")
    if is_empty and not is_of_campaign:
        raise ValueError(
            f"The source has no {y_label} to draw: a study needs one of our samplers. If it ran a "
            "variant of your own, pass its VariantSampler to optuna.load_study."
        )
    # In a campaign, a lone curve may be that of any of its algorithms.
    return with_legend(figure, 1 if is_of_campaign else 2)


def convergence(source: Any) -> Figure:
    """The best value of the `source`, or a campaign's error, against the evaluations spent.

    Studies with several objectives show their hypervolumes, up to one reference point.

    Args:
        source: A `Result`, a study of any sampler, a fitted search, or a `Campaign`. To compare
            results, or studies and searches, give a list of them or a dict from labels to them.
            A label with a list, such as of several seeds, gets their median and quartiles.

    Returns:
        A Matplotlib figure.

    Example:
        >>> plots.convergence({"IMDE": ours, "TPE": theirs})  # doctest: +SKIP
    """
    runs = runs_in(source)
    name = runs.progress
    figure = _over_time(runs, {"": _metric(name)}, name.replace("_", " "), log=True)
    for axes, problem in zip(figure.axes, runs.traces, strict=True):
        if is_campaign(source) and problem in source.directions:
            axes.set_ylabel("distance from the best found")
    return figure


def diversity(source: Any) -> Figure:
    """The dimension-wise diversity of the `source`'s population, in the unit cube.

    Returns:
        A Matplotlib figure.
    """
    return _over_time(runs_in(source), {"": _metric("diversity")}, "diversity", log=True)


def gini(source: Any) -> Figure:
    """The Gini index of the `source`'s population, taken on the values above its best.

    Returns:
        A Matplotlib figure.
    """
    return _over_time(runs_in(source), {"": _metric("gini")}, "Gini index above the best")


def exploration(source: Any) -> Figure:
    """The `source`'s exploration against its exploitation, in per cent.

    The two add up to 100, so several algorithms show their exploration alone.

    Returns:
        A Matplotlib figure.
    """

    def share(which: int) -> _Curve:
        def curve(records: Sequence[Record]) -> Floats:
            values = metric(records, "diversity")
            if (is_known := ~np.isnan(values)).any():
                values[is_known] = exploration_percentages(values[is_known])[which]
            return values

        return curve

    runs = runs_in(source)
    if any(len(algorithms) > 1 for algorithms in runs.traces.values()):
        return _over_time(runs, {"": share(0)}, "exploration, per cent")
    return _over_time(runs, {"exploration": share(0), "exploitation": share(1)}, "per cent")


def population_diversity(source: Any) -> Figure:
    """P_D, the population's spread over its width, in the `source`'s MIDE runs (its Fig. 3).

    It is measured at the start of each piece of `g_l` generations.

    Returns:
        A Matplotlib figure.
    """
    return _over_time(runs_in(source), {"": _metric("p_d")}, "P_D", only_from="MIDE")


def closest_neighbour_distance(source: Any) -> Figure:
    """The mean distance to the closest neighbour, and its threshold D_t, as in DE-EDM's Fig. 2.

    Returns:
        A Matplotlib figure.
    """
    curves = {"mean": _metric("dcn"), "D_t": _metric("d_t")}
    return _over_time(runs_in(source), curves, "distance to closest neighbour", only_from="DE-EDM")


def gini_and_cr(source: Any) -> Figure:
    """Each IMDE settlement's Gini index, and the CR that it sets, in the `source`.

    Other variants get the population's index, which sets nothing, and their mean CR.

    Returns:
        A Matplotlib figure.
    """
    curves = {"Gini above the best": _metric("gini"), "CR": _metric("mean_cr")}
    per_settlement = {"Gini": "gini", "CR": "cr"}
    return _over_time(runs_in(source), curves, "Gini index and CR", per_settlement=per_settlement)


def _settlement_scatter(source: Any, x: str, y: str, **looks: Any) -> Figure:
    problems = runs_in(source).traces
    figure, panels = new_panels(list(problems))
    for axes, algorithms in zip(panels, problems.values(), strict=True):
        traces = [trace for traces in algorithms.values() for trace in traces]
        records = [record for trace in traces for record in trace]
        if not (settlements := _settlements(traces)):
            raise ValueError("Only IMDE has settlements: draw a run or a study that used it.")
        for index in settlements:
            name = f"settlement {index}"
            xs, ys = (metric(records, f"settlement_{index}/{each}") for each in (x, y))
            axes.scatter(xs, ys, 14, colour(index), marker=marker(index), alpha=0.6, label=name)
        axes.set(**looks)
    return with_legend(figure)


def f_against_diversity(source: Any) -> Figure:
    """F against diversity for each settlement of the `source`'s IMDE runs (its paper's Fig. 2).

    Returns:
        A Matplotlib figure.
    """
    looks = {"xlabel": "diversity", "ylabel": "F", "ylim": (0, 1.03)}
    return _settlement_scatter(source, "diversity", "f", **looks)


def cr_against_gini(source: Any) -> Figure:
    """CR against the Gini index for each settlement of the `source`'s IMDE runs (its Fig. 3).

    Returns:
        A Matplotlib figure.
    """
    figure = _settlement_scatter(
        source, "gini", "cr", xlabel="settlement's Gini index", ylabel="CR", ylim=(-0.03, 1.03)
    )
    for axes in figure.axes:
        low, high = axes.get_xlim()
        if low < -2 or high > 2:  # the index has no bound where the values' sum crosses 0
            axes.set_xscale("symlog", linthresh=1)
            axes.autoscale(axis="x")
    return figure
