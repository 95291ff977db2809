"""The table that a paper prints, as LaTeX and as HTML."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable
from html import escape
from typing import Any, NamedTuple

from optuna_de._support.wording import counted
from optuna_de.campaigns.comparison import Comparison
from optuna_de.campaigns.report.words import needed_digits, with_directions

_ESCAPES = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "-[]*`'"},  # which would join up, or be read as options of \\
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}"},
    **{"Ł": r"\L{}", "œ": r"\oe{}", "±": r"$\pm$", "\u00d7": r"$\times$", "\u2013": "--"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΦΨΩ"  # the others look like Latin ones, and LaTeX has no names for them
# An article's page at \scriptsize. Widths are in points, and those of characters are averages.
_PAGE_WIDTH, _LETTER, _FIGURE, _GAP, _MOST_ROWS = 345, 4.1, 4.6, 6, 50


def _latex_text(text: str) -> str:
    """`text` as LaTeX that any engine prints without a package, be it only as `[U+4E2D]`."""
    return "".join(map(_latex_character, unicodedata.normalize("NFKC", " ".join(text.split()))))


def _latex_character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isascii() and character.isprintable():
        return character
    parts = unicodedata.normalize("NFD", character)
    if parts[0].isascii() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    name = unicodedata.name(character, "").rpartition(" ")[2].lower().replace("lamda", "lambda")
    if character in _GREEK_CAPITALS:
        return f"$\\{name.capitalize()}$"
    if "\u03b1" <= character <= "\u03c9" and name != "omicron":
        return f"$\\{name}$"
    return f"{{[U+{ord(character):04X}]}}"


def _split(items: list[Any], most: int) -> list[list[Any]]:
    """Into the fewest parts of at `most` so many, with none much shorter than the rest."""
    size = math.ceil(len(items) / math.ceil(len(items) / most))
    return [items[first : first + size] for first in range(0, len(items), size)]


class _Style(NamedTuple):
    text: Callable[[str], str]
    bold: str
    plus_minus: str
    minus: str
    infinity: str

    def number(self, value: float, digits: int) -> str:
        if not math.isfinite(value):
            return self.minus * (value < 0) + self.infinity
        return f"{value + 0.0:.{digits}E}".replace("-", self.minus)


_LATEX = _Style(_latex_text, r"\textbf{{{}}}", r"$\pm$", "$-$", r"$\infty$")
_HTML = _Style(escape, "<strong>{}</strong>", " ± ", "\u2212", "∞")
_PLAIN = _Style(str, "{}", "±", "-", "∞")  # as wide as the table prints


def _caption(campaign: Comparison, side: str | None, style: _Style) -> str:
    runs, side = counted(campaign.fewest_runs, "run"), side or campaign.algorithms[0]
    return (
        f"Mean and standard deviation of the {campaign.measure} over {runs}, with the best mean in "
        f"bold. {style.text(side)} is significantly better than the column's algorithm at +, worse "
        f"at {style.minus}, and neither at = (Wilcoxon rank-sum test at {style.text('5%')})."
    )


def _columns(campaign: Comparison, side: str | None, style: _Style) -> list[list[str]]:
    """The problems' names, then each algorithm's figures, with tests from the `side` of one."""
    signs, ranking, algorithms = campaign.compare(side), campaign.ranking(side), campaign.algorithms

    def row(problem: str, name: str) -> list[str]:
        cells, digits = [style.text(name)], needed_digits(campaign, problem) - 1
        for algorithm, place in zip(algorithms, campaign.places(problem), strict=True):
            figures = campaign.described(algorithm, problem)
            cell = style.number(figures["mean"], digits)
            if math.isfinite(figures["mean"]):
                cell += style.plus_minus + style.number(figures["std"], 1)
                cell = style.bold.format(cell) if place == 0 else cell
            if algorithm in signs:
                cell += " " + signs.loc[problem, algorithm].replace("-", style.minus)
            cells.append(cell)
        return cells

    rows = [
        ["Problem", *map(style.text, algorithms)],
        *(row(problem, name) for problem, name in with_directions(campaign).items()),
        [f"+/=/{style.minus}", *ranking.loc[algorithms, "wins/ties/losses"]],
        ["Mean rank", *(f"{rank:.2f}" for rank in ranking.loc[algorithms, "mean_rank"])],
    ]
    return list(map(list, zip(*rows, strict=True)))


def _fitting_columns(campaign: Comparison, side: str | None) -> int:
    names, *columns = _columns(campaign, side, _PLAIN)
    widest = max(len(cell) for column in columns for cell in column)
    room = _PAGE_WIDTH - _LETTER * max(map(len, names)) - _GAP
    return max(1, int(room // (_FIGURE * widest + _GAP)))


def latex_of(campaign: Comparison, side: str | None = None, most_columns: int | None = None) -> str:
    """As many tables as it takes, since LaTeX drops what does not fit on the page."""
    names, *columns = _columns(campaign, side, _LATEX)
    caption, lines = _caption(campaign, side, _LATEX), list[str]()
    for part in _split(columns, most_columns or _fitting_columns(campaign, side)):
        cells = zip(names, *part, strict=True)
        head, *body, totals, ranks = (rf"{' & '.join(row)} \\" for row in cells)
        pages = _split(body, _MOST_ROWS)
        pages[-1] += [r"\hline", totals, ranks]
        for rows in pages:
            lines += [
                r"\begin{table}[htbp]",
                r"\centering",
                rf"\caption{{{'Continued. ' * bool(lines)}{caption}}}",
                r"\smallskip\scriptsize\setlength{\tabcolsep}{3pt}",
                rf"\begin{{tabular}}{{{'l' * (1 + len(part))}}}",
                *(r"\hline", head, r"\hline", *rows, r"\hline"),
                r"\end{tabular}",
                r"\end{table}",
            ]
    return "\n".join(lines) + "\n"


def html_of(campaign: Comparison) -> str:
    head, *body = zip(*_columns(campaign, None, _HTML), strict=True)
    rows = ["".join(f"<th>{cell}</th>" for cell in head)]
    rows += ["".join(f"<td>{cell}</td>" for cell in line) for line in body]
    table = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f"<p>{_caption(campaign, None, _HTML)}</p>\n<table>{table}</table>"
