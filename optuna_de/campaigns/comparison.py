"""A campaign's results, and the tables that compare its algorithms.

The running times are defined in Hansen and others, "COCO: Performance Assessment".
"""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optuna_de.campaigns import statistics
from optuna_de.campaigns.job import RunResult, loss_of
from optuna_de.campaigns.regret import Scale, regret_ratios
from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_choice, check_integer, check_number
from optuna_de.problems.tuning_task import SIGNS

ROUNDING = 1e-13  # relative differences this small come from floating point
_ERROR_TARGETS = np.logspace(2, -8, 51)  # COCO's
_SHARE_TARGETS = np.logspace(0, -5, 51)  # of the way from the best value to a typical first one
_TESTS: dict[str, Callable[[Floats, Floats], statistics.Verdict]] = {
    "rank-sum": statistics.rank_sum,
    "chain": statistics.chain_test,
}
Target = float | Mapping[str, float] | None


def _with_errors(runs: Sequence[RunResult]) -> list[RunResult]:
    """Where no optimum is known, the best value of all its runs stands in."""
    lowest: dict[str, float] = defaultdict(lambda: math.inf)
    for run in runs:
        if run.direction:
            lowest[run.problem] = min(lowest[run.problem], loss_of(run))

    def measured(run: RunResult, sign: float) -> RunResult:
        best = lowest[run.problem]
        # Without an optimum there is no tolerance, and the last bit would decide who wins.
        rounding = ROUNDING * abs(best) if run.dim and math.isfinite(best) else 0.0

        def error(value: float) -> float:
            if sign * value <= best + rounding:
                return 0.0
            return math.inf if math.isnan(value) else sign * value - best

        trace = [record | {"error": error(record["best_value"])} for record in run.trace]
        return replace(run, error=trace[-1]["error"], trace=trace)

    return [measured(run, SIGNS[run.direction]) if run.direction else run for run in runs]


def _scale_of(runs: Sequence[RunResult], sign: float) -> Scale:
    """From the best value of all `runs` to the median of their first results."""
    each = [[sign * record["best_value"] for record in run.trace] for run in runs]
    results = [finite for losses in each if (finite := list(filter(math.isfinite, losses)))]
    if not results:
        return Scale(0.0, sign)
    best, firsts = min(map(min, results)), np.array([losses[0] for losses in results])
    # Where most first trials hit the best value already, the others give the unit.
    typical = np.median(firsts[firsts > best]) if firsts.max() > best else best + abs(best) + 1
    return Scale(sign * best, sign * float(typical))


class Comparison:
    """The runs of several algorithms on several problems, and the tables that compare them."""

    def __init__(self, runs: Sequence[RunResult]) -> None:
        self.runs = _with_errors(runs)
        self.algorithms = list(dict.fromkeys(run.algorithm for run in runs))
        self.problems = list(dict.fromkeys(run.problem for run in runs))
        self._cells: dict[tuple[str, str], list[RunResult]] = defaultdict(list)
        for run in self.runs:
            self._cells[run.algorithm, run.problem].append(run)

    @cached_property
    def directions(self) -> dict[str, str]:
        """The direction of each tuning task, and of each problem without a known optimum."""
        firsts = (runs[0] for runs in self._cells.values())
        return {run.problem: run.direction for run in firsts if run.direction}

    @property
    def unit(self) -> str:
        """What budgets count; not part of the public interface."""
        if not self.is_tuning:
            return "evaluations"
        return "steps" if self.runs[0].counts_steps else "trials"

    @property
    def is_tuning(self) -> bool:
        """Whether the runs are studies; not part of the public interface."""
        return bool(self.runs[0].direction) and not self.runs[0].dim

    @property
    def fewest_runs(self) -> int:
        """Of any algorithm on any problem; not part of the public interface."""
        return min(map(len, self._cells.values()))

    @property
    def timing_caveat(self) -> str | None:
        """A sentence, if some hitting times are rough; not part of the public interface."""
        count = sum(bool(run.dim) and run.packed_improvements is None for run in self.runs)
        if not count:
            return None
        return (
            f"{count} of the runs hold only their trace, so their hitting times are up to some 4% "
            "of their length too late. reuse=False or --no-reuse makes them exact."
        )

    @property
    def measure(self) -> str:
        """What `results` are, in words; not part of the public interface."""
        kinds = {"best value" if p in self.directions else "error" for p in self.problems}
        return " or ".join(sorted(kinds, reverse=True))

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

    def results(self, algorithm: str, problem: str) -> Floats:
        """What tables show of each run: its error, or its best value if no optimum is known."""
        return (self.best_values if problem in self.directions else self.errors)(algorithm, problem)

    def summary(self) -> pd.DataFrame:
        """Best, worst, median, mean, std and success rate for each problem and algorithm.

        They are of the `results`. A success rate needs a known optimum.
        """
        return pd.DataFrame(
            {"problem": p, "algorithm": a, **self.described(a, p)}
            for p in self.problems
            for a in self.algorithms
        )

    def described(self, algorithm: str, problem: str) -> dict[str, float]:
        """One row of the `summary`; not part of the public interface."""
        if not (direction := self.directions.get(problem)):
            # The runs' errors already count as 0 within the campaign's tolerance.
            return statistics.describe(self.errors(algorithm, problem), tolerance=0)
        sign = SIGNS[direction]
        losses = statistics.describe(sign * self.best_values(algorithm, problem), -math.inf)
        located = {name: sign * losses[name] for name in ("best", "worst", "median", "mean")}
        return located | {"std": losses["std"]}

    def mean_errors(self) -> pd.DataFrame:
        """A row per problem and a column per algorithm."""
        return self.table_of(lambda a, p: self.errors(a, p).mean())

    def table_of(self, figure: Callable[[str, str], float | str]) -> pd.DataFrame:
        """`figure(algorithm, problem)` for each pair; not part of the public interface."""
        rows = [[figure(a, p) for a in self.algorithms] for p in self.problems]
        return pd.DataFrame(rows, pd.Index(self.problems, name="problem"), self.algorithms)

    @cached_property
    def scales(self) -> dict[str, Scale]:
        """Of each task's regret; not part of the public interface."""
        return {
            task: _scale_of([r for a in self.algorithms for r in self.runs_of(a, task)], SIGNS[way])
            for task, way in self.directions.items()
        }

    def error_unit(self, problem: str) -> float:
        """The divisor that makes errors comparable; not part of the public interface."""
        scale = self.scales.get(problem)
        return abs(scale.typical - scale.best) if scale else 1.0

    def regrets(self, against: str | None = None, budget: int | None = None) -> pd.DataFrame:
        """A row per sampler: by how much it leads or trails, over all the tuning tasks.

        A run's regret is 0 at the best value of all runs, and 1 from a typical first trial's on.
        `regret` is the geometric mean over tasks of the mean regret plus 0.001, and `ratio` is that
        over the same for `against`. From three runs on, both have a rough 95% interval (`_low`,
        `_high`). `ahead` and `behind` count tasks, and `worst` is the highest ratio on one.

        Args:
            against: The first sampler by default.
            budget: Count only so many trials or steps; all by default.
        """
        if len(self.directions) < len(self.problems):
            raise ValueError("Regrets are for tuning tasks: on problems, read mean_errors().")
        against = against or self.algorithms[0]
        check_choice("against", against, self.algorithms)
        if budget is not None:
            check_integer("budget", budget, 1)
        values = {
            a: [self.best_values(a, task, budget) for task in self.problems]
            for a in self.algorithms
        }
        table = regret_ratios(values, {task: self.scales[task] for task in self.problems}, against)
        return _from_the_side_of(against, table.drop(columns=["runs", "lost"]))

    def hitting_times(self, algorithm: str, problem: str, target: Target = None) -> Floats:
        """The evaluation at which each run first reached a target.

        Args:
            algorithm: Its label.
            problem: Its name.
            target: An error, or a value where no optimum is known; or a dict of those by problem.
                By default it is the optimum, within the campaign's tolerance, or else the median
                of all runs' best values.

        Returns:
            One number per run, counted from 1; infinite for a run that never reached it.
        """
        return self._hits(algorithm, problem, [self._target(problem, target)])[:, 0]

    def _target(self, problem: str, target: Target) -> float:
        if isinstance(target, Mapping):
            for name in target:
                check_choice("A problem in target", name, self.problems)
            target = target.get(problem)
        if target is not None:
            check_number("target", target, -math.inf if problem in self.directions else 0)
            return target
        if problem not in self.directions:
            return 0.0
        values = np.concatenate([self.best_values(a, problem) for a in self.algorithms])
        median = float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
        return median + ROUNDING * abs(median) * (not self.is_tuning)

    def _hits(self, algorithm: str, problem: str, targets: ArrayLike) -> Floats:
        """A row per run and a column per target."""
        sign = SIGNS[self.directions.get(problem, "minimize")]
        found = (run.improvements() for run in self.runs_of(algorithm, problem))
        rising = -sign * np.asarray(targets, dtype=float)  # as a run's improvements must be
        return np.array([np.append(n, np.inf)[(-sign * y).searchsorted(rising)] for n, y in found])

    def expected_running_times(self, target: Target = None) -> pd.DataFrame:
        """The ERT: the evaluations of all runs until they reach a target, per run that does.

        Args:
            target: As for `hitting_times`; the optimum by default.

        Returns:
            A row per problem and a column per algorithm; infinite where no run reached it.

        Example:
            >>> problem = suite("classic", ["sphere"], dim=2)
            >>> campaign = bench(problem, ["jade"], runs=2, directory=None, progress_bar=False)
            >>> bool(campaign.expected_running_times(1e-4).loc["sphere", "jade"] < 5_000)
            True
        """
        if caveat := self.timing_caveat:
            warnings.warn(caveat, stacklevel=2)
        return self.table_of(lambda a, p: self._running_time(a, p, target))

    def _running_time(self, algorithm: str, problem: str, target: Target = None) -> float:
        spent = [run.nfev for run in self.runs_of(algorithm, problem)]
        times = self.hitting_times(algorithm, problem, target)
        is_hit = np.isfinite(times)
        total = float(np.where(is_hit, times, spent).sum())
        return total / int(is_hit.sum()) if is_hit.any() else math.inf

    def ecdf(self, targets: Sequence[float] | None = None) -> pd.DataFrame:
        """The share of all problems, runs and targets that is reached, against the evaluations.

        Args:
            targets: Errors, or values where no optimum is known. By default they are 51 errors
                from 100 down to 1e-8, as in COCO; or 51 values, from a typical first one to
                100,000 times nearer to the best of all runs.

        Returns:
            A column per algorithm, and a row for each evaluation at which any share rises.
        """
        if targets is not None:
            if not (isinstance(targets, Sequence | np.ndarray) and len(targets)):
                raise ValueError(f"targets must be a list such as [1, 1e-4], not {targets!r:.60}.")
            for target in targets:
                check_number("Each target", target, -math.inf)
        chosen = {p: self._targets(p) if targets is None else targets for p in self.problems}
        times = {
            a: [np.sort(self._hits(a, p, chosen[p]), axis=None) for p in self.problems]
            for a in self.algorithms
        }
        ends = [1, max(run.nfev for run in self.runs)]
        grid = np.unique(np.concatenate([ends, *(own for a in times for own in times[a])]))
        grid = grid[np.isfinite(grid)]
        shares = {
            a: np.mean([own.searchsorted(grid, "right") / len(own) for own in times[a]], axis=0)
            for a in times
        }
        return pd.DataFrame(shares, pd.Index(grid.astype(int), name=self.unit))

    def _targets(self, problem: str) -> Floats:
        if problem not in self.directions:
            return _ERROR_TARGETS
        scale = self.scales[problem]
        return scale.best + _SHARE_TARGETS * (scale.typical - scale.best)

    def compare(
        self, algorithm: str | None = None, test: str = "rank-sum", *, speed: bool = False
    ) -> pd.DataFrame:
        """For each problem and other algorithm, "+" where `algorithm` wins, "-" where it loses.

        Args:
            algorithm: The first by default. Where neither is significantly better it gets "=".
            test: "rank-sum" (Wilcoxon, the default) or "chain" (the DE-EDM paper's), both at 5%.
            speed: Whether, of two runs that reach a known optimum, the earlier counts as better.
                It needs the rank-sum test.
        """
        check_choice("test", test, _TESTS)
        if speed and test != "rank-sum":
            raise ValueError('speed=True only orders the runs, so it needs test="rank-sum".')
        own, sample = algorithm or self.algorithms[0], self.by_speed if speed else self.errors
        check_choice("algorithm", own, self.algorithms)
        if (signs := self._signs.get((own, test, speed))) is None:
            signs = self._signs[own, test, speed] = {
                other: [_TESTS[test](sample(own, p), sample(other, p)).sign for p in self.problems]
                for other in self.algorithms
                if other != own
            }
        return _from_the_side_of(own, pd.DataFrame(signs, pd.Index(self.problems, name="problem")))

    @cached_property
    def _signs(self) -> dict[tuple[str, str, bool], dict[str, list[str]]]:
        """Exact tests are slow, and a report ranks many times."""
        return {}

    def by_speed(self, algorithm: str, problem: str) -> Floats:
        """The errors, with solved runs ordered by time; not part of the public interface."""
        errors = self.errors(algorithm, problem)
        if problem in self.directions or errors.all():
            return errors
        return errors - 1 / self.hitting_times(algorithm, problem)

    def ranking(self, algorithm: str | None = None, *, speed: bool = False) -> pd.DataFrame:
        """A row per algorithm, best first: Friedman rank, Holm p against the best, CEC score.

        `attrs["friedman_p"]` is the p-value of the Friedman test. The CEC score adds up errors, so
        it needs known optima.

        Args:
            algorithm: `wins/ties/losses` are this one's against each row, by the rank-sum test;
                the first by default.
            speed: Whether algorithms that always reach a known optimum are ranked by their
                expected running time, where they would tie. See also `compare`.
        """
        means, signs = self.mean_errors().to_numpy(), self.compare(algorithm, speed=speed)
        friedman = statistics.friedman([self.places(problem, speed) for problem in self.problems])
        tallies = {other: "{+}/{=}/{-}".format_map(Counter(signs[other])) for other in signs}
        table = pd.DataFrame(
            {
                "mean_rank": friedman.mean_ranks,
                "holm_p": friedman.holm_p_values,
                **({} if self.directions else {"cec_score": statistics.cec_scores(means)}),
                "wins/ties/losses": [tallies.get(other, "") for other in self.algorithms],
            },
            pd.Index(self.algorithms, name="algorithm"),
        ).sort_values("mean_rank", kind="stable")
        table.attrs["friedman_p"] = friedman.p_value
        return _from_the_side_of(signs.attrs["side"], table)

    def places(self, problem: str, speed: bool = False) -> list[int]:
        """The algorithms' order by mean error, where fewer runs without a result come first.

        One such run makes a mean infinite, and infinite means would all tie. This is not part of
        the public interface.
        """

        def key(algorithm: str) -> tuple[float, ...]:
            errors = self.errors(algorithm, problem)
            is_timed = speed and problem not in self.directions and not errors.any()
            time = self._running_time(algorithm, problem) if is_timed else 0.0
            return (
                -np.isfinite(errors).mean(),
                np.where(np.isfinite(errors), errors, 0).mean(),
                time,
            )

        keys = list(map(key, self.algorithms))
        return [sorted(keys).index(own) for own in keys]


def _from_the_side_of(algorithm: str, table: pd.DataFrame) -> pd.DataFrame:
    table.columns.name, table.attrs["side"] = f"from {algorithm}'s side", algorithm
    return table
