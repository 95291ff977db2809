"""The table that a paper prints, as LaTeX and as HTML."""

from __future__ import annotations

import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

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


def latex_text(text: str) -> str:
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


def _split(items: list[str], most: int) -> list[list[str]]:
    """Into the fewest parts of at `most` so many, with none much shorter than the rest."""
    size = math.ceil(len(items) / math.ceil(len(items) / most))
    return [items[first : first + size] for first in range(0, len(items), size)]


class Cell(NamedTuple):
    """`sign` is empty in the column from whose side the table compares."""

    mean: float
    std: float
    is_best: bool
    sign: str


@dataclass(frozen=True)
class PaperTable:
    """Cells by problem and algorithm, from the `side` of one algorithm.

    Attributes:
        digits: Those after the point in each problem's means.
    """

    subject: str
    side: str
    rows: Mapping[str, Mapping[str, Cell]]
    digits: Mapping[str, int]
    mean_ranks: Mapping[str, float]

    @classmethod
    def of(cls, campaign: Comparison, algorithm: str | None = None) -> PaperTable:
        signs, ranks = campaign.compare(algorithm), campaign.ranking()["mean_rank"]

        def row(problem: str) -> dict[str, Cell]:
            cells = {}
            for a, place in zip(campaign.algorithms, campaign.places(problem), strict=True):
                figures = campaign.described(a, problem)
                is_best = place == 0 and math.isfinite(figures["mean"])
                sign = signs.loc[problem, a] if a in signs else ""
                cells[a] = Cell(figures["mean"], figures["std"], is_best, sign)
            return cells

        runs, names = counted(campaign.fewest_runs, "run"), with_directions(campaign)
        return cls(
            f"Mean and standard deviation of the {campaign.measure} over {runs}",
            signs.attrs["side"],
            {names[p]: row(p) for p in campaign.problems},
            {names[p]: needed_digits(campaign, p) - 1 for p in campaign.problems},
            {a: ranks[a] for a in campaign.algorithms},
        )

    def _caption(self, text: Callable[[str], str], minus: str) -> str:
        return (
            f"{self.subject}, with the best mean in bold. {text(self.side)} is significantly "
            f"better than the column's algorithm at +, worse at {minus}, and neither at = "
            "(Wilcoxon rank-sum test at 5%)."
        )

    def _lines(self, algorithms: Sequence[str], style: _Style) -> list[list[str]]:
        def shown(cell: Cell, digits: int) -> str:
            mean, std = style.number(cell.mean, digits), style.number(cell.std, 1)
            figures = f"{mean}{style.plus_minus}{std}" if math.isfinite(cell.mean) else mean
            bold = style.bold.format(figures) if cell.is_best else figures
            return f"{bold} {cell.sign.replace('-', style.minus)}".strip()

        def totals(algorithm: str) -> str:
            counts = Counter(row[algorithm].sign for row in self.rows.values())
            return "" if algorithm == self.side else "{+}/{=}/{-}".format_map(counts)

        return [
            ["Problem", *map(style.text, algorithms)],
            *(
                [style.text(problem), *(shown(row[a], self.digits[problem]) for a in algorithms)]
                for problem, row in self.rows.items()
            ),
            [f"+/=/{style.minus}", *map(totals, algorithms)],
            ["Mean rank", *(f"{self.mean_ranks[a]:.2f}" for a in algorithms)],
        ]

    def _fitting_columns(self) -> int:
        plain = _HTML._replace(text=str, bold="{}", plus_minus="±")
        names, *columns = zip(*self._lines(list(self.mean_ranks), plain), strict=True)
        widest = max(len(cell) for column in columns for cell in column)
        room = _PAGE_WIDTH - _LETTER * max(map(len, names)) - _GAP
        return max(1, int(room // (_FIGURE * widest + _GAP)))

    def latex(self, columns: int | None) -> str:
        """As many tables as it takes, since LaTeX drops what does not fit on the page."""
        caption = self._caption(latex_text, _LATEX.minus).replace("5%)", r"5\%)")
        tables: list[str] = []
        for part in _split(list(self.mean_ranks), columns or self._fitting_columns()):
            head, *body, totals, ranks = (rf"{' & '.join(c)} \\" for c in self._lines(part, _LATEX))
            pages = _split(body, _MOST_ROWS)
            pages[-1] += [r"\hline", totals, ranks]
            for rows in pages:
                tables += [
                    r"\begin{table}[htbp]",
                    r"\centering",
                    rf"\caption{{{'Continued. ' * bool(tables)}{caption}}}",
                    r"\smallskip\scriptsize\setlength{\tabcolsep}{3pt}",
                    rf"\begin{{tabular}}{{{'l' * (1 + len(part))}}}",
                    *(r"\hline", head, r"\hline", *rows, r"\hline"),
                    r"\end{tabular}",
                    r"\end{table}",
                ]
        return "\n".join(tables) + "\n"

    def html(self) -> str:
        head, *body = self._lines(list(self.mean_ranks), _HTML)
        rows = ["".join(f"<th>{cell}</th>" for cell in head)]
        rows += ["".join(f"<td>{cell}</td>" for cell in line) for line in body]
        table = "\n".join(f"<tr>{row}</tr>" for row in rows)
        return f"<p>{self._caption(escape, _HTML.minus)}</p>\n<table>{table}</table>"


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


_LATEX = _Style(latex_text, r"\textbf{{{}}}", r"$\pm$", "$-$", r"$\infty$")
_HTML = _Style(escape, "<strong>{}</strong>", " ± ", "\u2212", "∞")
