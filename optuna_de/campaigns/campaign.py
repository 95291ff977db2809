"""What `bench` returns: the tables of a `Comparison`, and their forms for print."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from optuna_de.campaigns.comparison import Comparison
from optuna_de.campaigns.job import RunResult
from optuna_de.campaigns.report.iohprofiler import write_runs
from optuna_de.campaigns.report.latex import latex_of
from optuna_de.campaigns.report.words import summary_text
from optuna_de.core.checks import check_integer


class Campaign(Comparison):
    """Runs of several algorithms on several problems. `str(campaign)` is its summary.

    Its methods take an `algorithm` by its label, and a `problem` by its name.

    Args:
        runs: The results, with at least one for each algorithm on each problem.

    Attributes:
        algorithms: The algorithms' labels; comparisons start from the first.
        problems: The problems' names.
        report: The HTML report, if one was written.
        run_id: The parent MLflow run, if the campaign was tracked.
    """

    def __init__(self, runs: Sequence[RunResult]) -> None:
        super().__init__(runs)
        self.report: Path | None = None
        self.run_id: str | None = None

    def to_latex(self, algorithm: str | None = None, *, columns: int | None = None) -> str:
        """The table that a paper prints: the mean and deviation of the `results`, with tests.

        The best mean is bold, and below stand the totals of +, = and -, and the mean ranks. A
        character that plain LaTeX lacks is printed as its code point.

        Args:
            algorithm: The one from whose side the marks are; the first by default.
            columns: The most algorithms in one table; by default as many as fit an article's width.

        Returns:
            `table` environments of at most 50 problems each, which need no package.
        """
        if columns is not None:
            check_integer("columns", columns, 1)
        return latex_of(self, algorithm, columns)

    def to_iohanalyzer(self, path: str | os.PathLike[str]) -> Path:
        """Writes every improvement of every run in IOHprofiler's format, which IOHanalyzer reads.

        If the tasks differ in direction, maximised values are negated.

        Args:
            path: A folder, or a file that ends in .zip, which IOHanalyzer's web page takes.

        Returns:
            The path.
        """
        write_runs(self.runs, Path(path))
        return Path(path)

    def __str__(self) -> str:
        return summary_text(self)
