"""A campaign's results, and the tables that compare its algorithms."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from optuna_de.campaigns import statistics
from optuna_de.campaigns.job import RunResult
from optuna_de.campaigns.regret import Scale, regret_table
from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_choice, check_integer
from optuna_de.problems.tuning_task import SIGNS

_TESTS: dict[str, Callable[[Floats, Floats], statistics.Verdict]] = {
    "rank-sum": statistics.rank_sum,
    "chain": statistics.chain_test,
}
_FINDINGS = {"+": "better than", "=": "not significantly different from", "-": "worse than"}
_ROUNDING = 1e-13  # relative differences this small are not worth their digits
NO_RESULT = "found no value that counts: every evaluation failed, or was pruned or infeasible"


def _with_errors(runs: Sequence[RunResult]) -> list[RunResult]:
    """A task has no known optimum, so the best value of all its runs stands in."""
    lowest: dict[str, float] = defaultdict(lambda: math.inf)
    for run in runs:
        if run.direction:
            lowest[run.problem] = min(lowest[run.problem], SIGNS[run.direction] * run.best_value())

    def measured(run: RunResult, sign: float) -> RunResult:
        def error(value: float) -> float:
            if sign * value == lowest[run.problem]:  # which may be infinite
                return 0.0
            return math.inf if math.isnan(value) else sign * value - lowest[run.problem]

        trace = [record | {"error": error(record["best_value"])} for record in run.trace]
        return replace(run, error=trace[-1]["error"], trace=trace)

    return [measured(run, SIGNS[run.direction]) if run.direction else run for run in runs]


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
        self.runs = _with_errors(runs)
        self.algorithms = list(dict.fromkeys(run.algorithm for run in runs))
        self.problems = list(dict.fromkeys(run.problem for run in runs))
        self.report: Path | None = None
        self.run_id: str | None = None
        self._cells: dict[tuple[str, str], list[RunResult]] = defaultdict(list)
        for run in self.runs:
            self._cells[run.algorithm, run.problem].append(run)

    @property
    def directions(self) -> dict[str, str]:
        """The direction of each tuning task; empty in a campaign on problems."""
        return {run.problem: run.direction for run in self.runs if run.direction}

    def runs_of(self, algorithm: str, problem: str) -> list[RunResult]:
        """The runs of one algorithm on one problem."""
        check_choice("algorithm", algorithm, self.algorithms)
        check_choice("problem", problem, self.problems)
        return self._cells[algorithm, problem]

    def errors(self, algorithm: str, problem: str) -> Floats:
        """The final errors of one algorithm on one problem."""
        return np.array([run.error for run in self.runs_of(algorithm, problem)])

    def best_values(self, algorithm: str, problem: str, budget: int | None = None) -> Floats:
        """Each run's best value in the objective's own units, within the `budget` if given."""
        return np.array([run.best_value(budget) for run in self.runs_of(algorithm, problem)])

    def summary(self) -> pd.DataFrame:
        """Best, worst, median, mean, std and success rate for each problem and algorithm.

        They are of the errors; on tuning tasks, of the best values, and with no success rate.
        """
        return pd.DataFrame(
            {"problem": p, "algorithm": a, **self._described(a, p)}
            for p in self.problems
            for a in self.algorithms
        )

    def _described(self, algorithm: str, problem: str) -> dict[str, float]:
        if not (direction := self.runs_of(algorithm, problem)[0].direction):
            # The runs' errors already count as 0 within the campaign's tolerance.
            return statistics.describe(self.errors(algorithm, problem), tolerance=0)
        sign = SIGNS[direction]
        losses = statistics.describe(sign * self.best_values(algorithm, problem), -math.inf)
        located = {name: sign * losses[name] for name in ("best", "worst", "median", "mean")}
        return located | {"std": losses["std"]}

    def mean_errors(self) -> pd.DataFrame:
        """A row per problem and a column per algorithm."""
        return self._means(self.errors)

    def _means(self, sample: Callable[[str, str], Floats]) -> pd.DataFrame:
        means = [[sample(a, p).mean() for a in self.algorithms] for p in self.problems]
        return pd.DataFrame(means, pd.Index(self.problems, name="problem"), self.algorithms)

    @cached_property
    def scales(self) -> dict[str, Scale]:
        """Of each task's regret; not part of the public interface."""
        return {
            task: Scale.of([run for a in self.algorithms for run in self.runs_of(a, task)])
            for task in self.problems
        }

    def regrets(self, against: str | None = None, budget: int | None = None) -> pd.DataFrame:
        """A row per sampler: by how much it leads or trails, over all the tuning tasks.

        A run's regret is 0 at the best value of all runs, and 1 from a typical first trial's on.
        `regret` is the geometric mean over tasks of the mean regret plus 0.001, and `ratio` is that
        over the same for `against`. From three runs on, both have a rough 95% interval (`_low`,
        `_high`). `ahead` and `behind` count tasks, and `worst` is the highest ratio on one.

        Args:
            against: The first sampler by default.
            budget: Count only so many trials; all by default.
        """
        if not self.directions:
            raise ValueError("Regrets are for tuning tasks: on problems, read mean_errors().")
        against = against or self.algorithms[0]
        check_choice("against", against, self.algorithms)
        if budget is not None:
            check_integer("budget", budget, 1)
        values = {
            a: [self.best_values(a, task, budget) for task in self.problems]
            for a in self.algorithms
        }
        return regret_table(values, [self.scales[task] for task in self.problems], against)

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

    def ranking(self, algorithm: str | None = None) -> pd.DataFrame:
        """A row per algorithm, best first: Friedman rank, Holm p against the best, CEC score.

        `attrs["friedman_p"]` is the p-value of the Friedman test. Tuning tasks get no CEC score,
        which would add up errors in different units.

        Args:
            algorithm: `wins/ties/losses` are this one's against each row, by the rank-sum test;
                the first by default.
        """
        means, signs = self.mean_errors().to_numpy(), self.compare(algorithm)
        friedman = statistics.friedman([self._places(problem) for problem in self.problems])
        tallies = {rival: "{+}/{=}/{-}".format_map(Counter(signs[rival])) for rival in signs}
        table = pd.DataFrame(
            {
                "mean_rank": friedman.mean_ranks,
                "holm_p": friedman.holm_p_values,
                **({} if self.directions else {"cec_score": statistics.cec_scores(means)}),
                "wins/ties/losses": [tallies.get(rival, "") for rival in self.algorithms],
            },
            pd.Index(self.algorithms, name="algorithm"),
        ).sort_values("mean_rank", kind="stable")
        table.attrs["friedman_p"] = friedman.p_value
        return table

    def _places(self, problem: str) -> list[int]:
        """The algorithms' order by mean error, where fewer runs without a result come first.

        One such run makes a mean infinite, and infinite means would all tie.
        """
        samples = [self.errors(algorithm, problem) for algorithm in self.algorithms]
        keys = [
            (-np.isfinite(errors).mean(), np.where(np.isfinite(errors), errors, 0).mean())
            for errors in samples
        ]
        return [sorted(keys).index(key) for key in keys]

    def __str__(self) -> str:
        ranking, runs = winners_ranking(self), min(map(len, self._cells.values()))
        if directions := self.directions:
            title, means = "Mean best value", self._means(self.best_values)
            means = means.rename(index=lambda task: f"{task} ({directions[task]})")
        else:
            title, means = "Mean error", self.mean_errors()
        shown = means[ranking.index].to_string(float_format=number_format(self).format)
        table = ranking.to_string(float_format="{:.3g}".format)
        lines = [f"{title} over {runs} run{'s' * (runs != 1)}", shown, "", table]
        return "\n".join([*lines, *verdict(self, ranking)])


def number_format(campaign: Campaign) -> str:
    """Best values, unlike errors, share their leading digits: it has enough to tell them apart."""
    if not campaign.directions:
        return "{:.3g}"
    digits = 6
    for task in campaign.problems:
        values = np.concatenate([campaign.best_values(a, task) for a in campaign.algorithms])
        values = values[np.isfinite(values)]
        if len(values) and (spread := np.ptp(values) / (np.abs(values).max() or 1)) > _ROUNDING:
            digits = max(digits, 2 - math.floor(math.log10(spread)))
    return f"{{:.{digits}g}}"


def winners_ranking(campaign: Campaign) -> pd.DataFrame:
    """The ranking from its first row's side. Holm's p would not depend on one problem's runs."""
    ranking = campaign.ranking(campaign.ranking().index[0])
    if campaign.directions and len(ranking) > 1:
        ranking["regret_ratio"] = campaign.regrets(ranking.index[0])["ratio"]
    return ranking if len(campaign.problems) > 1 else ranking.drop(columns="holm_p")


def verdict(campaign: Campaign, ranking: pd.DataFrame) -> list[str]:
    """Lines that say who leads the `winners_ranking`, and how far that can be trusted."""
    cells = {(a, p): campaign.runs_of(a, p) for p in campaign.problems for a in campaign.algorithms}
    lines = []
    if "regret_ratio" in ranking:
        lines.append(
            f"A regret ratio is the mean distance from the best value, over {ranking.index[0]}'s. "
            "Distances under 0.1% of a typical first trial's count alike."
        )
    if len(ranking) > 1:
        lines.append(_lead(campaign, ranking))
        if min(map(len, cells.values())) < 4:
            lines.append("Fewer than 4 runs are too few for that test.")
    for problem in campaign.problems:
        counts = [
            f"{empty} of {a}'s {len(cells[a, problem])}"
            for a in campaign.algorithms
            if (empty := sum(math.isnan(run.best_value()) for run in cells[a, problem]))
        ]
        if counts:
            lines.append(f"On {problem}, {' and '.join(counts)} runs {NO_RESULT}.")
    return lines


def _lead(campaign: Campaign, ranking: pd.DataFrame) -> str:
    ranks = ranking["mean_rank"]
    leaders = list(ranks.index[ranks == ranks.iloc[0]])
    lead = f"{' and '.join(leaders)} {'share the first rank' if leaders[1:] else 'ranks first'}"
    if len(campaign.problems) > 1:
        return (
            f"{lead} (Friedman p = {ranking.attrs['friedman_p']:.3g}). Wins, ties and losses are "
            f"{leaders[0]}'s against each row, by the rank-sum test at 5%."
        )
    # Friedman's test counts problems, so on one its p is the same whatever the runs gave.
    winner, *rivals = ranking.index
    errors = {a: campaign.errors(a, campaign.problems[0]) for a in ranking.index}
    tests = {rival: statistics.rank_sum(errors[winner], errors[rival]) for rival in rivals}
    findings = [f"{_FINDINGS[t.sign]} {rival} (p = {t.p_value:.3g})" for rival, t in tests.items()]
    return f"{lead}. By the rank-sum test at 5%, {winner} is {', and '.join(findings)}."
