"""A campaign as one self-contained HTML page, and as CSV tables."""

from __future__ import annotations

import base64
import io
from html import escape
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from optuna_de import plots
from optuna_de.campaigns.campaign import Campaign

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


def _html(table: pd.DataFrame) -> str:
    return str(table.to_html(index=False, border=0, float_format="{:.3g}".format))


def _as_text(cell: object) -> object:
    """Keeps a spreadsheet from running a label as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def write_report(campaign: Campaign, folder: Path) -> Path:
    """Writes report.html and the CSV tables into `folder`, and returns the report's path."""
    ranking = campaign.ranking()
    columns = ("algorithm", "problem", "seed", "error", "nfev", "seconds")
    tables = {
        "ranking": ranking.reset_index(),
        "summary": campaign.summary(),
        "rank_sum": campaign.compare().reset_index(),
        "chain_test": campaign.compare(test="chain").reset_index(),
        "runs": pd.DataFrame({c: getattr(run, c) for c in columns} for run in campaign.runs),
    }
    folder.mkdir(parents=True, exist_ok=True)
    words = {"+": "better", "=": "tied", "-": "worse"}
    for name, table in tables.items():
        safe = table.replace(words).map(_as_text).rename(columns=_as_text)
        safe.to_csv(folder / f"{name}.csv", index=False)

    first = escape(campaign.algorithms[0])
    signs = f"<p>+ where {first} is significantly better at 5%, - where it is worse.</p>"
    sections = {
        "Ranking": f"<p>Friedman p = {ranking.attrs['friedman_p']:.3g}. Holm's p is against the "
        f"best ranked. Wins, ties and losses are {first}'s against each row.</p>"
        + _html(tables["ranking"])
        + _image(plots.mean_ranks(campaign), "Mean ranks"),
        "Convergence": "<p>The median error, and the band between the quartiles.</p>"
        + _image(plots.convergence(campaign), "Convergence"),
        "Final errors": _image(plots.box_plots(campaign), "Box plots") + _html(tables["summary"]),
        "Wilcoxon rank-sum test": signs + _html(tables["rank_sum"]),
        "Shapiro-Wilk, Levene, then ANOVA, Welch or Kruskal-Wallis": signs
        + _html(tables["chain_test"]),
    }
    title = escape(", ".join(campaign.algorithms))
    body = "\n".join(f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items())
    path = folder / "report.html"
    path.write_text(
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>\n'
        f"<style>{_STYLE}</style>\n<h1>{title}</h1>\n"
        f"<p>{len(campaign.runs)} runs on {len(campaign.problems)} problems.</p>\n"
        f"{body}\n</html>\n",
        encoding="utf-8",
    )
    return path
