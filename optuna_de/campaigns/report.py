"""A campaign as one self-contained HTML page, and as CSV tables."""

from __future__ import annotations

import base64
import io
from collections import defaultdict
from html import escape
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from optuna_de import plots
from optuna_de.campaigns.campaign import Campaign, number_format, verdict, winners_ranking

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; display: block; overflow-x: auto }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
img { max-width: 100% }
"""


def _image(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=80)
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


def _html(table: pd.DataFrame, numbers: str = "{:.3g}") -> str:
    return str(table.to_html(index=False, border=0, float_format=numbers.format))


def _as_text(cell: object) -> object:
    """Keeps a spreadsheet from running a label as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _write_tables(campaign: Campaign, folder: Path) -> None:
    columns = ("algorithm", "problem", "seed", "error", "nfev", "seconds")
    runs = pd.DataFrame({c: getattr(run, c) for c in columns} for run in campaign.runs)
    if campaign.directions:
        runs["best_value"] = [run.best_value() for run in campaign.runs]
    tables = {
        "ranking": campaign.ranking().reset_index(),
        "summary": campaign.summary(),
        "rank_sum": campaign.compare().reset_index(),
        "chain_test": campaign.compare(test="chain").reset_index(),
        "runs": runs,
    }
    if campaign.directions:
        tables["regrets"] = campaign.regrets().reset_index()
    words = {"+": "better", "=": "tied", "-": "worse"}
    for name, table in tables.items():
        safe = table.replace(words).map(_as_text).rename(columns=_as_text)
        safe.to_csv(folder / f"{name}.csv", index=False)


def _scope(campaign: Campaign) -> str:
    """The problems by their dimension or direction, and the runs' length."""
    groups: dict[str, list[str]] = defaultdict(list)
    for problem in campaign.problems:
        run = campaign.runs_of(campaign.algorithms[0], problem)[0]
        kind = f"In {run.dim} dimension{'s' * (run.dim != 1)}" if run.dim else "Problems"
        groups[f"To {run.direction}" if run.direction else kind].append(problem)
    listed = " ".join(f"{kind}: {', '.join(names)}." for kind, names in groups.items())
    longest = max(run.nfev for run in campaign.runs)
    unit = "trials" if campaign.directions else "evaluations"
    return f"{len(campaign.runs)} runs of up to {longest:,} {unit}. {listed}"


def _sections(campaign: Campaign) -> dict[str, str]:
    ranking, is_tuning = winners_ranking(campaign), bool(campaign.directions)
    winner = ranking.index[0]
    ranks = "".join(f"<p>{escape(line)}</p>" for line in verdict(campaign, ranking))
    ranks += _html(ranking.reset_index())
    if "holm_p" in ranking:
        ranks += "<p>Holm's p is against the best ranked.</p>"
        ranks += _image(plots.mean_ranks(campaign), "Mean ranks")
    error = "distance from the best value that any run found" if is_tuning else "error"
    sections = {"Ranking": ranks}
    if "regret_ratio" in ranking:
        sections["Regret"] = (
            "<p>A regret is 0 at the best value that any run found, and 1 from a typical first "
            "trial's on. These are geometric means over the tasks of the mean regret plus 0.001. "
            "Low and high bound a rough 95% interval, which takes three runs. The ratio is to "
            f"{escape(winner)}; ahead and behind count tasks, and worst is the highest on one.</p>"
            + _image(plots.regret(campaign), "Regret")
            + _html(campaign.regrets(winner).reset_index())
        )
    sections |= {
        "Convergence": f"<p>The median {error}, and the band between the quartiles.</p>"
        + _image(plots.convergence(campaign), "Convergence"),
    }
    if any("diversity" in record for run in campaign.runs for record in run.trace):
        sections |= {
            "Diversity": "<p>How far the members lie from their median, in the unit cube.</p>"
            + _image(plots.diversity(campaign), "Diversity"),
            "Gini index": "<p>How unequal the members' distances from the best value are.</p>"
            + _image(plots.gini(campaign), "Gini index"),
        }
    signs = f"<p>+ where {escape(winner)} is significantly better at 5%, - where it is worse.</p>"
    return sections | {
        "Best values" if is_tuning else "Final errors": _image(
            plots.box_plots(campaign), "Box plots"
        )
        + _html(campaign.summary(), number_format(campaign)),
        "Wilcoxon rank-sum test": signs + _html(campaign.compare(winner).reset_index()),
        "Shapiro-Wilk, Levene, then ANOVA, Welch or Kruskal-Wallis": signs
        + _html(campaign.compare(winner, "chain").reset_index()),
    }


def write_report(campaign: Campaign, folder: Path) -> Path:
    """Writes report.html and the CSV tables into `folder`, and returns the report's path."""
    folder.mkdir(parents=True, exist_ok=True)
    _write_tables(campaign, folder)
    title = escape(", ".join(campaign.algorithms))
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in _sections(campaign).items())
    path = folder / "report.html"
    path.write_text(
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>\n'
        f"<style>{_STYLE}</style>\n<h1>{title}</h1>\n<p>{escape(_scope(campaign))}</p>\n"
        f"{body}\n</html>\n",
        encoding="utf-8",
    )
    return path
