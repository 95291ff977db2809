"""What campaigns and sweeps write to MLflow. Their links open a page that says who won."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from optuna_de import plots
from optuna_de.campaigns.comparison import Comparison
from optuna_de.campaigns.job import Job, RunResult
from optuna_de.campaigns.report.pages import html_table, image, page, paragraphs
from optuna_de.campaigns.report.words import conclude
from optuna_de.tracking.content.run import PAGE
from optuna_de.tracking.views import bar_chart, line_chart, parallel_chart, view_of

if TYPE_CHECKING:
    from optuna_de.tracking.runs.parent import ParentRun

_BEST_SETTINGS = 6  # that a sweep's page lists


def log_run(parent: ParentRun, labels: list[str], job: Job, result: RunResult) -> None:
    params = {**job.settings(), "label": job.label, "problem": job.title, **job.facts()}
    params |= {"seed": job.seed, "max_steps" if job.counts_steps else "max_evals": job.budget}
    final = {"final_value": result.best_value()} if result.direction else {}
    summary = (final or {"final_error": result.error}) | {"seconds": result.seconds}
    name, colour = f"{job.label} {job.title} seed {job.seed}", plots.colour(labels.index(job.label))
    parent.log_child(name, params, summary, result.trace, colour)


def log_campaign(parent: ParentRun, campaign: Comparison, files: dict[str, bytes]) -> None:
    ranking, title, lines, _ = conclude(campaign)
    names = {
        "mean_rank": "mean rank",
        "rank_with_speed": "with speed",
        "regret_ratio": "regret ratio",
        "holm_p": "Holm p",
        "wins/ties/losses": f"+/=/- of {ranking.index[0]}",
    }
    table = ranking.filter(list(names)).rename(columns=names).reset_index()
    notes = ["The tab Overview lists the single runs, and its description links to their curves."]
    if "rank_with_speed" in ranking:
        notes.insert(0, "With speed, of two that always reach the optimum the sooner ranks higher.")
    body = (
        paragraphs([" ".join(lines)])
        + html_table(table)
        + image(plots.median_curves(campaign), "Median convergence, diversity and Gini index", 110)
        + paragraphs(notes)
    )
    ranks = {f"mean_rank/{label}": rank for label, rank in ranking["mean_rank"].items()}
    files = files | {PAGE: page(title, body, brief=True)}
    parent.conclude([f"{title}.", *lines], _single_runs(campaign), ranks, files)


def _single_runs(campaign: Comparison) -> dict[str, Any]:
    """Curves of different problems have different scales, so it shows the first problem's."""
    problem = campaign.problems[0]
    progress = line_chart("error", log=True)
    if direction := campaign.directions.get(problem):
        # A loss that falls towards 0 shows its last gains only on a log scale.
        is_positive = not any(r.best_value() <= 0 for r in campaign.runs if r.problem == problem)
        progress = line_chart("best_value", log=direction == "minimize" and is_positive)
    charts = [progress, line_chart("diversity"), line_chart("gini")]
    return view_of(f"The single runs on {problem}", charts, problem=problem)


def log_sweep(parent: ParentRun, tuning: Any, bars: pd.DataFrame, files: dict[str, bytes]) -> None:
    """`bars` has one column, in which higher is better, and the rows of the `tuning`'s table."""
    shown = tuning.table.filter([*tuning.tuned, "score", "score_se", "regret_ratio"]).join(bars)
    best = shown.sort_values("score", kind="stable").head(_BEST_SETTINGS)
    title, *rest = tuning.conclusion()
    meaning = f"A score is the {tuning.score_meaning}: lower is better, and the default has 0."
    body = (
        paragraphs([" ".join(rest)])
        + html_table(best)
        + paragraphs([f"These are the best {len(best)} of {len(shown)} settings. {meaning}"])
        + image(plots.sensitivity(tuning), "The score against each setting")
    )
    (metric,) = bars.columns
    charts = [bar_chart(metric), parallel_chart(tuning.tuned, metric)]
    view = view_of("The settings as bars", charts, highest_first=metric)
    scores = {"best_score": tuning.table["score"].min(), "fresh_score": tuning.fresh_score}
    scores["p_value"] = tuning.p_value
    files = files | {PAGE: page(title, body, brief=True)}
    parent.conclude([f"{title}.", *rest], view, scores, files, tuning.best)
