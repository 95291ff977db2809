"""The parts of the HTML pages and CSV files that campaigns and sweeps write."""

from __future__ import annotations

import base64
from collections.abc import Iterable
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from optuna_de.plots.canvas import as_png

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem;
  color: black; background: white }
table { border-collapse: collapse; display: block; overflow-x: auto; white-space: nowrap }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
img { max-width: 100% }
.brief { font-size: 13px; line-height: 1.35; margin: 0; padding: 0 .8rem }
.brief h1 { font-size: 17px; margin: 0 }
.brief p, .brief table { margin: .4rem 0 }
.brief th, .brief td { padding: 1px .45rem }
"""


def page(title: str, body: str, *, brief: bool = False) -> bytes:
    """A `brief` one is set to fit into the frame in which MLflow shows it."""
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>\n'
        f'<style>{_STYLE}</style>\n<body class="{"brief" * brief}">\n<h1>{escape(title)}</h1>\n'
        f"{body}\n</body></html>\n"
    ).encode(errors="backslashreplace")


def paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def image(figure: Figure, description: str, dpi: int = 80) -> str:
    encoded = base64.b64encode(as_png(figure, dpi)).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


def html_table(table: pd.DataFrame, numbers: str = "{:.3g}") -> str:
    plain = table.rename_axis(columns=None)
    return str(plain.to_html(index=False, border=0, float_format=numbers.format, na_rep=""))


def _as_text(cell: object) -> object:
    """Keeps a spreadsheet from running a label as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def csv_file(table: pd.DataFrame) -> bytes:
    """A comparison gets a last column that says from whose side it is."""
    cells = table.copy()
    if side := table.attrs.get("side"):
        cells.insert(cells.shape[1], "from the side of", side, allow_duplicates=True)
    text: str = cells.map(_as_text).rename(columns=_as_text).to_csv(index=False)
    return text.encode(errors="backslashreplace")
