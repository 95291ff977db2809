"""Pictures of results, studies and campaigns. Each function returns a matplotlib `Figure`.

A *source* is a `Result`, an Optuna study that one of our samplers ran, or a `Campaign`. A campaign
gets a panel per problem, with each algorithm's median and the band between its quartiles.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from optuna import Study

from optuna_de.core.arrays import Floats, Indices
from optuna_de.core.measures import exploration_percentages
from optuna_de.core.records import Record
from optuna_de.samplers.trace import study_records

__all__ = [
    "box_plots",
    "closest_neighbour_distance",
    "convergence",
    "cr_against_gini",
    "diversity",
    "exploration",
    "f_against_diversity",
    "gini",
    "gini_and_cr",
    "mean_ranks",
    "population_diversity",
    "sensitivity",
    "success_rates",
]

_Traces = Sequence[Sequence[Record]]
_Curve = Callable[[Sequence[Record]], Floats]
_STRONG_THEN_PALE = [*range(0, 20, 2), *range(1, 20, 2)]


def colour(index: int) -> str:
    """An algorithm's, here and in MLflow; not part of the public interface."""
    return to_hex(colormaps["tab20"](_STRONG_THEN_PALE[index % 20]))


def _literal(text: object) -> str:
    """Keeps matplotlib from reading a user's label as mathematics."""
    return str(text).replace("$", r"\$")


def _panels(titles: Sequence[str], height: float = 3.2) -> tuple[Figure, list[Axes]]:
    columns = min(len(titles), 2 if len(titles) == 4 else 3)
    rows = math.ceil(len(titles) / columns)
    figure = Figure((max(6.4, 4.2 * columns), height * rows + 0.8), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(_literal(title))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _with_legend(figure: Figure, fewest: int = 2) -> Figure:
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        found, labels = axes.get_legend_handles_labels()
        handles.update(zip(labels, found, strict=True))
    if len(handles) >= fewest:
        columns = min(len(handles), int(figure.get_figwidth() // 2.5))
        figure.legend(
            handles.values(), handles, loc="outside upper center", ncols=columns, frameon=False
        )
    return figure


def _is_campaign(source: Any) -> bool:
    return hasattr(source, "runs_of")


def _traces(source: Any) -> dict[str, dict[str, _Traces]]:
    """The runs' records, by problem and algorithm."""
    if _is_campaign(source):
        return {
            problem: {
                a: [run.trace for run in source.runs_of(a, problem)] for a in source.algorithms
            }
            for problem in source.problems
        }
    if isinstance(source, Study):
        records = study_records(source)
    elif isinstance(source, Mapping) and "history" in source:
        records = source["history"]
    else:
        raise TypeError(f"Expected a Result, a study or a Campaign, not {type(source).__name__}.")
    if not records:
        raise ValueError("There is nothing to draw yet: run the optimization first.")
    return {"": {"": [records]}}


def _metric(name: str) -> _Curve:
    return lambda records: np.array([record.get(name, math.nan) for record in records])


def _draw_band(axes: Axes, traces: _Traces, curve: _Curve, exact: bool, **style: Any) -> None:
    """`exact` is for traces that have a record of every change."""
    spent, values = [], []
    for trace in traces:
        steps, own = _metric("nfev")(trace), curve(trace)
        # A study has its best value at more trials than it has a generation's measures.
        if (is_known := ~np.isnan(own)).any():
            spent.append(steps[is_known])
            values.append(own[is_known])
    if not spent:
        return
    grid = np.unique(np.concatenate(spent)) if exact else max(spent, key=lambda steps: steps[-1])
    # A run that ended early keeps its last value.
    rows = [
        own[np.maximum(steps.searchsorted(grid, side="right") - 1, 0)]
        for own, steps in zip(values, spent, strict=True)
    ]
    ranked = np.sort(rows, axis=0)  # order statistics, which unlike percentiles bear infinity
    quarter, half = (len(rows) - 1) // 4, (len(rows) - 1) // 2
    median = (ranked[half] + ranked[-1 - half]) / 2
    if np.isfinite(median).any():
        axes.plot(grid, median, marker="o" if len(grid) == 1 else None, **style)
        low, high = ranked[quarter], ranked[-1 - quarter]
        axes.fill_between(grid, low, high, color=style["color"], alpha=0.15, linewidth=0)


def _scale_to_fit(axes: Axes, values: Floats) -> None:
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


def _settlements(traces: _Traces) -> range:
    """The numbers of IMDE's settlements; none for another variant."""
    names = {name for trace in traces for name in trace[-1]}
    return range(sum(name.startswith("settlement_") and name.endswith("/f") for name in names))


def _over_time(
    source: Any,
    curves: Mapping[str, _Curve],
    y_label: str,
    *,
    log: bool = False,
    per_settlement: Mapping[str, str] | None = None,
    only_from: str | None = None,
) -> Figure:
    """`per_settlement` names the metrics that replace `curves` in IMDE's runs."""
    problems = _traces(source)
    is_tuning = isinstance(source, Study) or bool(getattr(source, "directions", None))
    figure, panels = _panels(list(problems))
    for axes, algorithms in zip(panels, problems.values(), strict=True):
        groups: list[tuple[str, _Traces, Mapping[str, _Curve]]] = []  # each has a colour
        for algorithm, traces in algorithms.items():
            if per_settlement and (settlements := _settlements(traces)):
                for i in settlements:
                    own = {k: _metric(f"settlement_{i}/{v}") for k, v in per_settlement.items()}
                    groups.append((f"{algorithm} settlement {i}", traces, own))
            else:
                groups.append((algorithm, traces, curves))
        for index, (group, traces, drawn) in enumerate(groups):
            for kind, (name, curve) in enumerate(drawn.items()):
                shade = colour(index if group else kind)
                label = _literal(f"{group} {name}".strip())
                _draw_band(
                    axes,
                    traces,
                    curve,
                    is_tuning,
                    color=shade,
                    linestyle=["-", "--"][kind],
                    label=label,
                )
        axes.set(xlabel="trials" if is_tuning else "evaluations", ylabel=y_label)
        axes.locator_params(axis="x", nbins=5)
        if log and axes.lines:
            _scale_to_fit(
                axes, np.concatenate([np.asarray(line.get_ydata()) for line in axes.lines])
            )
    is_empty = not any(axes.lines for axes in panels)
    if is_empty and only_from:
        raise ValueError(f"Only {only_from} records its {y_label}: draw a source that used it.")
    if is_empty and not _is_campaign(source):
        raise ValueError(f"The source has no {y_label} to draw: a study needs one of our samplers.")
    # In a campaign, a lone curve may be that of any of its algorithms.
    return _with_legend(figure, 1 if _is_campaign(source) else 2)


def convergence(source: Any) -> Figure:
    """The best value of the `source`, or a campaign's error, against the evaluations spent.

    A study with several objectives shows its hypervolume.
    """
    name = "error" if _is_campaign(source) else "best_value"
    if isinstance(source, Study) and len(source.directions) > 1:
        name = "hypervolume"
    is_relative = _is_campaign(source) and source.directions
    label = "distance from the best found" if is_relative else name.replace("_", " ")
    return _over_time(source, {"": _metric(name)}, label, log=True)


def diversity(source: Any) -> Figure:
    """The dimension-wise diversity of the `source`'s population, in the unit cube."""
    return _over_time(source, {"": _metric("diversity")}, "diversity", log=True)


def gini(source: Any) -> Figure:
    """The Gini index of the `source`'s population, taken on the values above its best."""
    return _over_time(source, {"": _metric("gini")}, "Gini index")


def exploration(source: Any) -> Figure:
    """The `source`'s exploration against its exploitation, in per cent."""

    def share(which: int) -> _Curve:
        def curve(records: Sequence[Record]) -> Floats:
            values = _metric("diversity")(records)
            if (is_known := ~np.isnan(values)).any():
                values[is_known] = exploration_percentages(values[is_known])[which]
            return values

        return curve

    return _over_time(source, {"exploration": share(0), "exploitation": share(1)}, "per cent")


def population_diversity(source: Any) -> Figure:
    """P_D, the population's spread over its width, in the `source`'s MIDE runs (its Fig. 3).

    It is measured at the start of each piece of `g_l` generations.
    """
    return _over_time(source, {"": _metric("p_d")}, "P_D", only_from="MIDE")


def closest_neighbour_distance(source: Any) -> Figure:
    """That distance, and its threshold D_t, in the `source`'s DE-EDM runs (its paper's Fig. 2)."""
    curves = {"mean": _metric("dcn"), "D_t": _metric("d_t")}
    return _over_time(source, curves, "distance to closest neighbour", only_from="DE-EDM")


def gini_and_cr(source: Any) -> Figure:
    """Each IMDE settlement's Gini index, and the CR that it sets, in the `source`.

    Other variants get the population's index, which sets nothing, and their mean CR.
    """
    curves = {"Gini": _metric("gini"), "CR": _metric("mean_cr")}
    per_settlement = {"Gini": "gini", "CR": "cr"}
    return _over_time(source, curves, "Gini index and CR", per_settlement=per_settlement)


def overview(title: str, curves: Mapping[str, Sequence[tuple[float, float]]], unit: str) -> Figure:
    """A panel for each of a tracked run's `curves`; not part of the public interface."""
    figure, panels = _panels(list(curves))
    figure.suptitle(_literal(title))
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
        _scale_to_fit(axes, values)
        axes.minorticks_off()
    return figure


def front(title: str, values: Floats, rows: Indices, labels: Sequence[str]) -> Figure:
    """The `values`, of which the `rows` are the front; not part of the public interface."""
    count = len(labels)
    pairs = list(combinations(range(count), 2)) if count <= 3 else [(0, y) for y in range(1, count)]
    figure, panels = _panels([""] * len(pairs))
    figure.suptitle(_literal(title))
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
            axes.set(**{f"{name}label": _literal(labels[axis]), f"{name}scale": scale})
    panels[0].legend(frameon=False)
    return figure


def _settlement_scatter(source: Any, x: str, y: str, **looks: Any) -> Figure:
    problems = _traces(source)
    figure, panels = _panels(list(problems))
    for axes, algorithms in zip(panels, problems.values(), strict=True):
        traces = [trace for traces in algorithms.values() for trace in traces]
        records = [record for trace in traces for record in trace]
        if not (settlements := _settlements(traces)):
            raise ValueError("Only IMDE has settlements: draw a run or a study that used it.")
        for index in settlements:
            xs, ys = (_metric(f"settlement_{index}/{name}")(records) for name in (x, y))
            axes.scatter(xs, ys, s=10, alpha=0.6, color=colour(index), label=f"settlement {index}")
        axes.set(**looks)
    return _with_legend(figure)


def f_against_diversity(source: Any) -> Figure:
    """F against diversity for each settlement of the `source`'s IMDE runs (its paper's Fig. 2)."""
    looks = {"xlabel": "diversity", "ylabel": "F", "ylim": (0, 1.03)}
    return _settlement_scatter(source, "diversity", "f", **looks)


def cr_against_gini(source: Any) -> Figure:
    """CR against the Gini index for each settlement of the `source`'s IMDE runs (its Fig. 3)."""
    figure = _settlement_scatter(
        source, "gini", "cr", xlabel="Gini index", ylabel="CR", ylim=(-0.03, 1.03)
    )
    for axes in figure.axes:
        low, high = axes.get_xlim()
        if low < -2 or high > 2:  # the index has no bound where the values' sum crosses 0
            axes.set_xscale("symlog", linthresh=1)
            axes.autoscale(axis="x")
    return figure


def _check_campaign(campaign: Any) -> None:
    if not _is_campaign(campaign):
        raise TypeError("This picture compares algorithms: pass the Campaign that `bench` returns.")


def box_plots(campaign: Any) -> Figure:
    """The final errors of the `campaign`, or its best values on tuning tasks; a panel for each."""
    _check_campaign(campaign)
    figure, panels = _panels(campaign.problems, height=3.6)
    for axes, problem in zip(panels, campaign.problems, strict=True):
        direction = campaign.directions.get(problem)
        sample_of = campaign.best_values if direction else campaign.errors
        samples = [sample_of(algorithm, problem) for algorithm in campaign.algorithms]
        finite = [sample[np.isfinite(sample)] for sample in samples]
        boxes = axes.boxplot(finite, patch_artist=True, medianprops={"color": "black"})["boxes"]
        for index, box in enumerate(boxes):
            box.set_facecolor(colour(index))
        labels = [_literal(algorithm) for algorithm in campaign.algorithms]
        axes.set_xticks(range(1, len(labels) + 1), labels, rotation=40, ha="right")
        axes.set_ylabel(f"best value ({direction})" if direction else "final error")
        _scale_to_fit(axes, np.concatenate(finite))
    return figure


def mean_ranks(campaign: Any) -> Figure:
    """The `campaign`'s Friedman ranks; grey marks those significantly behind the best (Holm)."""
    _check_campaign(campaign)
    ranking = campaign.ranking()
    title = f"Friedman p = {ranking.attrs['friedman_p']:.2g}; grey: behind the best (Holm, 5%)"
    figure, (axes,) = _panels([title], height=0.3 * len(ranking) + 0.6)
    colours = ["0.7" if p < 0.05 else colour(0) for p in ranking["holm_p"]]
    bars = axes.barh(
        [_literal(label) for label in ranking.index], ranking["mean_rank"], color=colours
    )
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.invert_yaxis()
    axes.set(xlabel="mean rank (lower is better)", xlim=(0, len(ranking) * 1.1))
    return figure


def success_rates(campaign: Any) -> Figure:
    """The share of each algorithm's runs in the `campaign` that reached the optimum.

    With an algorithm for each D_I, it is the DE-EDM paper's Fig. 1.
    """
    _check_campaign(campaign)
    if campaign.directions:
        raise ValueError("Tuning tasks have no known optimum to reach: draw box_plots instead.")
    rates = campaign.summary().groupby("algorithm", sort=False)["success_rate"].mean()
    figure, (axes,) = _panels([""])
    bars = axes.bar(range(len(rates)), rates, color=colour(0))
    axes.bar_label(bars, fmt="%.2f", padding=3)
    labels = [_literal(label) for label in rates.index]
    axes.set_xticks(range(len(labels)), labels, rotation=40, ha="right")
    axes.set(ylabel="success rate", ylim=(0, 1.08))
    return figure


def sensitivity(tuning: Any) -> Figure:
    """The score of each value that the `tuning` from `meta_tune` tried, with its standard error."""
    if not hasattr(tuning, "tuned"):
        raise TypeError("This picture compares settings: pass what `meta_tune` returns.")
    figure, panels = _panels([""] * len(tuning.tuned))
    for axes, name in zip(panels, tuning.tuned, strict=True):
        table = tuning.table.sort_values(name)
        is_curve = table[name].is_unique and table[name].dtype.kind in "if"
        axes.axhline(0, color="0.5", linewidth=1, linestyle="--")
        axes.errorbar(
            table[name], table["score"], table["score_se"], fmt="o-" if is_curve else "o", capsize=3
        )
        axes.set(xlabel=name, ylabel=textwrap.fill(tuning.score_meaning, 35))
    return figure
