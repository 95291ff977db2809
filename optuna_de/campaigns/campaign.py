"""A campaign's results, and the tables that compare its algorithms."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from optuna_de.campaigns import statistics
from optuna_de.campaigns.job import RunResult
from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_choice

_TESTS: dict[str, Callable[[Floats, Floats], statistics.Verdict]] = {
    "rank-sum": statistics.rank_sum,
    "chain": statistics.chain_test,
}


class Campaign:
    """Runs of several algorithms on several problems. `str(campaign)` is its summary.

    Args:
        runs: The results, with at least one for each algorithm on each problem.

    Attributes:
        algorithms: The algorithms' labels; comparisons start from the first.
        problems: The problems' names.
        report: The HTML report, if one was written.
        run_id: The parent MLflow run, if the campaign was tracked.
    """

    def __init__(self, runs: Sequence[RunResult]) -> None:
        self.runs = list(runs)
        self.algorithms = list(dict.fromkeys(run.algorithm for run in runs))
        self.problems = list(dict.fromkeys(run.problem for run in runs))
        self.report: Path | None = None
        self.run_id: str | None = None
        self._cells: dict[tuple[str, str], list[RunResult]] = defaultdict(list)
        for run in runs:
            self._cells[run.algorithm, run.problem].append(run)

    def runs_of(self, algorithm: str, problem: str) -> list[RunResult]:
        """The runs of one algorithm on one problem."""
        check_choice("algorithm", algorithm, self.algorithms)
        check_choice("problem", problem, self.problems)
        return self._cells[algorithm, problem]

    def errors(self, algorithm: str, problem: str) -> Floats:
        """The final errors of one algorithm on one problem."""
        return np.array([run.error for run in self.runs_of(algorithm, problem)])

    def summary(self) -> pd.DataFrame:
        """Best, worst, median, mean, std and success rate for each problem and algorithm."""
        return pd.DataFrame(
            # The runs' errors already count as 0 within the campaign's tolerance.
            {"problem": p, "algorithm": a, **statistics.describe(self.errors(a, p), tolerance=0)}
            for p in self.problems
            for a in self.algorithms
        )

    def mean_errors(self) -> pd.DataFrame:
        """A row per problem and a column per algorithm."""
        means = [[self.errors(a, p).mean() for a in self.algorithms] for p in self.problems]
        return pd.DataFrame(means, pd.Index(self.problems, name="problem"), self.algorithms)

    def compare(self, algorithm: str | None = None, test: str = "rank-sum") -> pd.DataFrame:
        """For each problem and rival, "+" where `algorithm` is better, "-" where worse, else "=".

        Args:
            algorithm: The first by default.
            test: "rank-sum" (Wilcoxon, the default) or "chain" (the DE-EDM paper's), both at 5%.
        """
        check_choice("test", test, _TESTS)
        own = algorithm or self.algorithms[0]
        signs = {
            rival: [
                _TESTS[test](self.errors(own, p), self.errors(rival, p)).sign for p in self.problems
            ]
            for rival in self.algorithms
            if rival != own
        }
        return pd.DataFrame(signs, pd.Index(self.problems, name="problem"))

    def ranking(self) -> pd.DataFrame:
        """A row per algorithm, best first: Friedman rank, Holm p against the best, CEC score.

        `wins/ties/losses` are the first algorithm's against that row's, by the rank-sum test.
        `attrs["friedman_p"]` is the p-value of the Friedman test.
        """
        means, signs = self.mean_errors().to_numpy(), self.compare()
        friedman = statistics.friedman(means)
        tallies = [Counter(signs[rival]) for rival in self.algorithms[1:]]
        table = pd.DataFrame(
            {
                "mean_rank": friedman.mean_ranks,
                "holm_p": friedman.holm_p_values,
                "cec_score": statistics.cec_scores(means),
                "wins/ties/losses": ["", *(f"{t['+']}/{t['=']}/{t['-']}" for t in tallies)],
            },
            pd.Index(self.algorithms, name="algorithm"),
        ).sort_values("mean_rank", kind="stable")
        table.attrs["friedman_p"] = friedman.p_value
        return table

    def __str__(self) -> str:
        ranking, runs = self.ranking(), min(map(len, self._cells.values()))
        caveat = "\nWith fewer than 4 runs no difference can be significant." if runs < 4 else ""
        return (
            f"Mean error over {runs} runs\n"
            f"{self.mean_errors().to_string(float_format='{:.3g}'.format)}\n\n"
            f"{ranking.to_string(float_format='{:.3g}'.format)}\n"
            f"Friedman p = {ranking.attrs['friedman_p']:.3g}. Wins, ties and losses are "
            f"{self.algorithms[0]}'s against each row, by the rank-sum test at 5%.{caveat}"
        )
