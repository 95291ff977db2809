"""The final results of a campaign's algorithms, or of a meta-tuning's settings."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from optuna_de.plots.canvas import (
    colour,
    line_style,
    literal,
    new_panels,
    ranked_bars,
    scale_to_fit,
    with_legend,
)
from optuna_de.plots.sources import is_campaign

_MOST_CURVES = 6
_BUDGETS = 16  # at which a curve of regret is measured


def _check_campaign(campaign: Any) -> None:
    if not is_campaign(campaign):
        raise TypeError("This picture compares algorithms: pass the Campaign that `bench` returns.")


def box_plots(campaign: Any) -> Figure:
    """The final errors of the `campaign`, or its best values on tuning tasks; a panel for each.

    Returns:
        A Matplotlib figure.
    """
    _check_campaign(campaign)
    figure, panels = new_panels(campaign.problems, height=3.6)
    for axes, problem in zip(panels, campaign.problems, strict=True):
        direction = campaign.directions.get(problem)
        samples = [campaign.results(algorithm, problem) for algorithm in campaign.algorithms]
        finite = [sample[np.isfinite(sample)] for sample in samples]
        boxes = axes.boxplot(finite, patch_artist=True, medianprops={"color": "black"})["boxes"]
        for index, box in enumerate(boxes):
            box.set_facecolor((colour(index), 0.55))
        labels = [literal(algorithm) for algorithm in campaign.algorithms]
        axes.set_xticks(range(1, len(labels) + 1), labels, rotation=40, ha="right")
        axes.set_ylabel(f"best value ({direction})" if direction else "final error")
        scale_to_fit(axes)
    return figure


def mean_ranks(campaign: Any) -> Figure:
    """The `campaign`'s Friedman ranks; pale bars are significantly behind the best (Holm).

    Returns:
        A Matplotlib figure.
    """
    _check_campaign(campaign)
    ranking = campaign.ranking()
    title = f"Friedman p = {ranking.attrs['friedman_p']:.2g}; pale: behind the best (Holm, 5%)"
    shades = ["0.85" if p < 0.05 else colour(0) for p in ranking["holm_p"]]
    figure = ranked_bars(title, ranking["mean_rank"].to_dict(), "%.2f", shades)
    figure.axes[0].set(xlabel="mean rank (lower is better)", xlim=(0, len(ranking) * 1.1))
    return figure


def regret(campaign: Any) -> Figure:
    """The `campaign`'s regret over all its tuning tasks against the trials, with its intervals.

    Returns:
        A Matplotlib figure.
    """
    _check_campaign(campaign)
    known = np.unique([int(record["nfev"]) for run in campaign.runs for record in run.trace])
    budgets = np.unique(known[np.linspace(0, len(known) - 1, _BUDGETS).round().astype(int)])
    tables = [campaign.regrets(budget=int(budget)) for budget in budgets]
    figure, (axes,) = new_panels([""])
    for index, algorithm in enumerate(campaign.algorithms):
        columns = ["regret", "regret_low", "regret_high"]
        mean, low, high = np.transpose([table.loc[algorithm, columns] for table in tables])
        axes.plot(budgets, mean, label=literal(algorithm), **line_style(index, mean.astype(float)))
        axes.fill_between(budgets, low, high, color=colour(index), alpha=0.15, linewidth=0)
    axes.set(xlabel=campaign.unit, ylabel="regret + 0.001, geometric mean", yscale="log")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    return with_legend(figure, 1)


def ecdf(campaign: Any, targets: Sequence[float] | None = None) -> Figure:
    """The share of the targets that each algorithm has reached, against the evaluations spent.

    Args:
        campaign: From `bench`. Its problems and runs are pooled.
        targets: As for `Campaign.ecdf`; COCO's 51 errors by default.

    Returns:
        The figure. A higher curve is better.
    """
    _check_campaign(campaign)
    shares = campaign.ecdf(targets)
    figure, (axes,) = new_panels([""], height=3.8)
    for index, (algorithm, share) in enumerate(shares.items()):
        style = line_style(index, share)
        axes.step(shares.index, share, where="post", label=literal(algorithm), **style)
    axes.set(xlabel=campaign.unit, xscale="log", ylabel="share of the targets reached")
    axes.set_ylim(-0.02, 1.02)
    return with_legend(figure, 1)


def success_rates(campaign: Any) -> Figure:
    """The share of each algorithm's runs in the `campaign` that reached the optimum.

    With an algorithm for each D_I, it is the DE-EDM paper's Fig. 1.

    Returns:
        A Matplotlib figure.
    """
    _check_campaign(campaign)
    if campaign.directions:
        raise ValueError("Success needs a known optimum to reach: draw box_plots instead.")
    rates = campaign.summary().groupby("algorithm", sort=False)["success_rate"].mean()
    figure, (axes,) = new_panels([""])
    bars = axes.bar(range(len(rates)), rates, color=colour(0))
    axes.bar_label(bars, fmt="%.2f", padding=3)
    labels = [literal(label) for label in rates.index]
    axes.set_xticks(range(len(labels)), labels, rotation=40, ha="right")
    axes.set(ylabel="success rate", ylim=(0, 1.08))
    return figure


def sensitivity(tuning: Any) -> Figure:
    """The score of each value that the `tuning` from `meta_tune` tried, with its standard error.

    Returns:
        A Matplotlib figure.
    """
    if not hasattr(tuning, "tuned"):
        raise TypeError("This picture compares settings: pass what `meta_tune` returns.")
    figure, panels = new_panels([""] * len(tuning.tuned))
    for axes, name in zip(panels, tuning.tuned, strict=True):
        table, others = tuning.table, [other for other in tuning.tuned if other != name]
        is_number = table[name].dtype.kind in "if"
        table = table.sort_values(name, kind="stable") if is_number else table
        places = table[name] if is_number else table[name].map(literal)
        # A sweep over two settings has a curve for each value of the other.
        group = table[others[0]].map(str) if len(others) == 1 else None
        is_grid = group is not None and group.nunique() <= min(_MOST_CURVES, len(table) // 2)
        parts = table.groupby(group, sort=False) if is_grid else [(None, table)]
        axes.axhline(0, color="0.5", linewidth=1)
        for index, (value, rows) in enumerate(parts):
            style: dict[str, Any] = line_style(index) | {"capsize": 3}
            style |= {} if is_number and rows[name].is_unique else {"linestyle": ""}
            label = literal(f"{others[0]}={value}") if is_grid else None
            axes.errorbar(places[rows.index], rows["score"], rows["score_se"], label=label, **style)
        if table[name].dtype.kind == "i":
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        if is_grid:
            axes.legend(frameon=False)
        meaning = f"{tuning.score_meaning} (lower is better)"
        axes.set(xlabel=literal(name), ylabel=textwrap.fill(meaning, 38))
    return figure
