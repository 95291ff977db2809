"""The final results of a campaign's algorithms, or of a meta-tuning's settings."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from optuna_de.plots.canvas import (
    colour,
    is_campaign,
    literal,
    new_panels,
    scale_to_fit,
    with_legend,
)

_BUDGETS = 16  # at which a curve of regret is measured


def _check_campaign(campaign: Any) -> None:
    if not is_campaign(campaign):
        raise TypeError("This picture compares algorithms: pass the Campaign that `bench` returns.")


def box_plots(campaign: Any) -> Figure:
    """The final errors of the `campaign`, or its best values on tuning tasks; a panel for each."""
    _check_campaign(campaign)
    figure, panels = new_panels(campaign.problems, height=3.6)
    for axes, problem in zip(panels, campaign.problems, strict=True):
        direction = campaign.directions.get(problem)
        sample_of = campaign.best_values if direction else campaign.errors
        samples = [sample_of(algorithm, problem) for algorithm in campaign.algorithms]
        finite = [sample[np.isfinite(sample)] for sample in samples]
        boxes = axes.boxplot(finite, patch_artist=True, medianprops={"color": "black"})["boxes"]
        for index, box in enumerate(boxes):
            box.set_facecolor(colour(index))
        labels = [literal(algorithm) for algorithm in campaign.algorithms]
        axes.set_xticks(range(1, len(labels) + 1), labels, rotation=40, ha="right")
        axes.set_ylabel(f"best value ({direction})" if direction else "final error")
        scale_to_fit(axes, np.concatenate(finite))
    return figure


def mean_ranks(campaign: Any) -> Figure:
    """The `campaign`'s Friedman ranks; grey marks those significantly behind the best (Holm)."""
    _check_campaign(campaign)
    ranking = campaign.ranking()
    title = f"Friedman p = {ranking.attrs['friedman_p']:.2g}; grey: behind the best (Holm, 5%)"
    figure, (axes,) = new_panels([title], height=0.3 * len(ranking) + 0.6)
    colours = ["0.7" if p < 0.05 else colour(0) for p in ranking["holm_p"]]
    bars = axes.barh(
        [literal(label) for label in ranking.index], ranking["mean_rank"], color=colours
    )
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.invert_yaxis()
    axes.set(xlabel="mean rank (lower is better)", xlim=(0, len(ranking) * 1.1))
    return figure


def regret(campaign: Any) -> Figure:
    """The `campaign`'s regret over all its tuning tasks against the trials, with its intervals."""
    _check_campaign(campaign)
    known = np.unique([int(record["nfev"]) for run in campaign.runs for record in run.trace])
    budgets = np.unique(known[np.linspace(0, len(known) - 1, _BUDGETS).round().astype(int)])
    tables = [campaign.regrets(budget=int(budget)) for budget in budgets]
    figure, (axes,) = new_panels([""])
    for index, algorithm in enumerate(campaign.algorithms):
        columns = ["regret", "regret_low", "regret_high"]
        mean, low, high = np.transpose([table.loc[algorithm, columns] for table in tables])
        marker = "o" if len(budgets) == 1 else None
        axes.plot(budgets, mean, color=colour(index), marker=marker, label=literal(algorithm))
        axes.fill_between(budgets, low, high, color=colour(index), alpha=0.15, linewidth=0)
    axes.set(xlabel="trials", ylabel="regret + 0.001, geometric mean", yscale="log")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    return with_legend(figure, 1)


def success_rates(campaign: Any) -> Figure:
    """The share of each algorithm's runs in the `campaign` that reached the optimum.

    With an algorithm for each D_I, it is the DE-EDM paper's Fig. 1.
    """
    _check_campaign(campaign)
    if campaign.directions:
        raise ValueError("Tuning tasks have no known optimum to reach: draw box_plots instead.")
    rates = campaign.summary().groupby("algorithm", sort=False)["success_rate"].mean()
    figure, (axes,) = new_panels([""])
    bars = axes.bar(range(len(rates)), rates, color=colour(0))
    axes.bar_label(bars, fmt="%.2f", padding=3)
    labels = [literal(label) for label in rates.index]
    axes.set_xticks(range(len(labels)), labels, rotation=40, ha="right")
    axes.set(ylabel="success rate", ylim=(0, 1.08))
    return figure


def sensitivity(tuning: Any) -> Figure:
    """The score of each value that the `tuning` from `meta_tune` tried, with its standard error."""
    if not hasattr(tuning, "tuned"):
        raise TypeError("This picture compares settings: pass what `meta_tune` returns.")
    figure, panels = new_panels([""] * len(tuning.tuned))
    for axes, name in zip(panels, tuning.tuned, strict=True):
        table = tuning.table.sort_values(name)
        is_curve = table[name].is_unique and table[name].dtype.kind in "if"
        axes.axhline(0, color="0.5", linewidth=1, linestyle="--")
        axes.errorbar(
            table[name], table["score"], table["score_se"], fmt="o-" if is_curve else "o", capsize=3
        )
        axes.set(xlabel=name, ylabel=textwrap.fill(tuning.score_meaning, 35))
    return figure
