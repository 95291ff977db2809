"""A campaign as one self-contained HTML page, with its tables as CSV and LaTeX."""

from __future__ import annotations

import io
import warnings
from collections import defaultdict
from html import escape

import pandas as pd

from optuna_de import plots
from optuna_de.campaigns.comparison import Comparison
from optuna_de.campaigns.job import name_in_any_dimension
from optuna_de.campaigns.report.iohprofiler import write_archive
from optuna_de.campaigns.report.latex import html_of, latex_of
from optuna_de.campaigns.report.pages import csv_file, html_table, image, page, paragraphs
from optuna_de.campaigns.report.words import conclude, printed_digits

REPORT = "report.html"
_WORDS = {"+": "better", "=": "tied", "-": "worse"}


def report_files(campaign: Comparison) -> dict[str, bytes]:
    """The page and the files beside it, by their names."""
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in _sections(campaign).items())
    write_archive(campaign.runs, archive := io.BytesIO())
    return {
        REPORT: page(", ".join(campaign.algorithms), paragraphs([_scope(campaign)]) + body),
        **{f"{name}.csv": csv_file(table) for name, table in _tables(campaign).items()},
        "table.tex": latex_of(campaign).encode(),
        "iohanalyzer.zip": archive.getvalue(),
    }


def _tables(campaign: Comparison) -> dict[str, pd.DataFrame]:
    columns = ("algorithm", "problem", "seed", "error", "nfev", "seconds")
    runs = pd.DataFrame({c: getattr(run, c) for c in columns} for run in campaign.runs)
    if campaign.directions:
        runs["best_value"] = [run.best_value() for run in campaign.runs]
    return {
        "ranking": campaign.ranking().reset_index(),
        "summary": campaign.summary(),
        "rank_sum": campaign.compare().replace(_WORDS).reset_index(),
        "chain_test": campaign.compare(test="chain").replace(_WORDS).reset_index(),
        "runs": runs,
        "expected_running_times": _running_times(campaign),
        **({"regrets": campaign.regrets().reset_index()} if campaign.is_tuning else {}),
    }


def _running_times(campaign: Comparison) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):  # the page says it where times are rough
        return campaign.expected_running_times().reset_index()


def _scope(campaign: Comparison) -> str:
    """The problems by their dimension or direction, and the runs' length."""
    groups: dict[str, list[str]] = defaultdict(list)
    for problem in campaign.problems:
        run = campaign.runs_of(campaign.algorithms[0], problem)[0]
        kind = f"In {run.dim} dimension{'s' * (run.dim != 1)}" if run.dim else "Problems"
        by_direction = run.direction and not run.dim
        groups[f"To {run.direction}" if by_direction else kind].append(name_in_any_dimension(run))
    listed = " ".join(f"{kind}: {', '.join(names)}." for kind, names in groups.items())
    longest = max(run.nfev for run in campaign.runs)
    return f"{len(campaign.runs)} runs of up to {longest:,} {campaign.unit}. {listed}"


def _sections(campaign: Comparison) -> dict[str, str]:
    ranking, title, findings, notes = conclude(campaign)
    winner = ranking.index[0]
    ranks = f"<p><strong>{escape(title)}.</strong> {escape(' '.join(findings))}</p>"
    ranks += paragraphs(notes)
    ranks += html_table(ranking.reset_index())
    if "holm_p" in ranking:
        ranks += "<p>Holm's p is against the best ranked.</p>"
        ranks += image(plots.mean_ranks(campaign), "Mean ranks")
    error = campaign.measure.replace(
        "best value", "distance from the best value that any run found"
    )
    in_latex = "<p>table.tex beside this page has it in LaTeX.</p>"
    sections = {"Ranking": ranks, "Results": html_of(campaign) + in_latex}
    if "regret_ratio" in ranking:
        sections["Regret"] = (
            "<p>A regret is 0 at the best value that any run found, and 1 from a typical first "
            "trial's on. These are geometric means over the tasks of the mean regret plus 0.001. "
            "Low and high bound a rough 95% interval, which takes three runs. The ratio is to "
            f"{escape(winner)}; ahead and behind count tasks, and worst is the highest on one.</p>"
            + image(plots.regret(campaign), "Regret")
            + html_table(campaign.regrets(winner).reset_index())
        )
    sections |= {
        "Convergence": f"<p>The median {error}, and the band between the quartiles.</p>"
        + image(plots.convergence(campaign), "Convergence"),
        f"{campaign.unit.capitalize()} to reach a target": "<p>The expected running time to the "
        "optimum, or where none is known to the median of all runs' best values. Lower is better, "
        f"and inf means that no run got there. {escape(campaign.timing_caveat or '')}</p>"
        + html_table(_running_times(campaign), "{:,.0f}")
        + "<p>The share of 51 targets per problem that is reached. Higher is better.</p>"
        + image(plots.ecdf(campaign), "Share of the targets reached"),
    }
    if any("diversity" in record for run in campaign.runs for record in run.trace):
        sections |= {
            "Diversity": "<p>How far the members lie from their median, in the unit cube.</p>"
            + image(plots.diversity(campaign), "Diversity"),
            "Exploration": "<p>The diversity as a share of the run's highest. The rest is "
            "exploitation.</p>" + image(plots.exploration(campaign), "Exploration"),
            "Gini index above the best": "<p>How unequal the members' distances from the best "
            "value are.</p>" + image(plots.gini(campaign), "Gini index"),
        }
    signs = f"<p>+ where {escape(winner)} is significantly better at 5%, - where it is worse.</p>"
    digits = max(printed_digits(campaign, problem) for problem in campaign.problems)
    return sections | {
        "Best values" if campaign.directions else "Final errors": image(
            plots.box_plots(campaign), "Box plots"
        )
        + html_table(campaign.summary(), f"{{:.{digits}g}}"),
        "Wilcoxon rank-sum test": signs + html_table(campaign.compare(winner).reset_index()),
        "Shapiro-Wilk, Levene, then ANOVA, Welch or Kruskal-Wallis": signs
        + html_table(campaign.compare(winner, "chain").reset_index()),
    }
