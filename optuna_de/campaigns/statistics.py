"""Statistics for comparing optimizers by their final errors, where lower is better."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from optuna_de.algorithms.base import Algorithm
from optuna_de.core.arrays import Floats
from optuna_de.optimize.minimize import minimize
from optuna_de.problems.external_suites import cec2014
from optuna_de.problems.problem import Problem

ALPHA = 0.05
_EXACT_SIZES = range(2, 9)  # samples whose splits can all be counted: 12,870 at most


class Verdict(NamedTuple):
    """The outcome of a test of two samples.

    Attributes:
        sign: "+" if the first is significantly lower, "-" if it is higher, and else "=".
        p_value: Two-sided.
        test: The name of the test that decided.
    """

    sign: str
    p_value: float
    test: str


def _sample(errors: ArrayLike) -> Floats:
    """A run with no result (NaN) counts as infinitely bad."""
    sample = np.asarray(errors, dtype=float)
    if not sample.size:
        raise ValueError("There are no errors to compare: give at least one per algorithm.")
    return np.where(np.isnan(sample), np.inf, sample)


def describe(errors: ArrayLike, tolerance: float = 1e-8) -> dict[str, float]:
    """Best, worst, median, mean, std and success rate; errors under `tolerance` count as 0.

    Returns:
        Those six figures by name.
    """
    sample = _sample(errors)
    sample = np.where(sample < tolerance, 0.0, sample)
    is_finite = bool(np.isfinite(sample).all())
    return {
        "best": float(sample.min()),
        "worst": float(sample.max()),
        "median": float(np.median(sample)),
        "mean": float(sample.mean()),
        "std": float(sample.std(ddof=min(1, len(sample) - 1))) if is_finite else math.inf,
        "success_rate": float((sample == 0).mean()),
    }


def _are_all_equal(a: Floats, b: Floats) -> bool:
    return bool((a == a[0]).all() and (b == a[0]).all())


def rank_sum(first: ArrayLike, second: ArrayLike, alpha: float = ALPHA) -> Verdict:
    """The two-sided Wilcoxon rank-sum test, corrected for ties, at level `alpha` (default 0.05).

    Args:
        first: One algorithm's errors, a value for each run.
        second: The other's.
        alpha: The level of significance, 0.05 by default.

    Returns:
        A `Verdict` from the side of `first`.
    """
    a, b = _sample(first), _sample(second)
    if _are_all_equal(a, b):
        return Verdict("=", 1.0, "rank-sum")
    # With ties SciPy approximates, which would call three zeros against three ones significant.
    has_ties = len({*a, *b}) < len(a) + len(b)
    is_small = len(a) in _EXACT_SIZES and len(b) in _EXACT_SIZES
    method = stats.PermutationMethod(n_resamples=math.inf) if has_ties and is_small else "auto"
    result = stats.mannwhitneyu(a, b, method=method)
    sign = "+" if result.statistic < len(a) * len(b) / 2 else "-"
    return Verdict(sign if result.pvalue < alpha else "=", float(result.pvalue), "rank-sum")


def chain_test(first: ArrayLike, second: ArrayLike, alpha: float = ALPHA) -> Verdict:
    """The DE-EDM paper's comparison, at level `alpha` (default 0.05).

    If Shapiro-Wilk accepts both samples as normal, Levene's test picks ANOVA or Welch's test;
    otherwise it is Kruskal-Wallis. The winner needs the lower mean, and a median no higher.

    Args:
        first: One algorithm's errors, a value for each run.
        second: The other's.
        alpha: The level of significance, 0.05 by default.

    Returns:
        A `Verdict` from the side of `first`.
    """
    a, b = _sample(first), _sample(second)
    if _are_all_equal(a, b):
        return Verdict("=", 1.0, "Kruskal-Wallis")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns of samples that are nearly constant
        if not all(_is_normal(sample, alpha) for sample in (a, b)):
            test, p_value = "Kruskal-Wallis", stats.kruskal(a, b).pvalue
        elif stats.levene(a, b).pvalue >= alpha:
            test, p_value = "ANOVA", stats.f_oneway(a, b).pvalue
        else:
            test, p_value = "Welch", stats.ttest_ind(a, b, equal_var=False).pvalue
    sign = "="
    for candidate, (x, y) in (("+", (a, b)), ("-", (b, a))):
        if p_value < alpha and x.mean() < y.mean() and np.median(x) <= np.median(y):
            sign = candidate
    return Verdict(sign, float(p_value), test)


def _is_normal(sample: Floats, alpha: float) -> bool:
    if len(sample) < 3 or not np.isfinite(sample).all() or np.ptp(sample) == 0:
        return False
    return bool(stats.shapiro((sample - sample.min()) / np.ptp(sample)).pvalue >= alpha)


def holm(p_values: ArrayLike) -> Floats:
    """The `p_values` adjusted by Holm's step-down method, in their given order.

    Returns:
        An array of the same length.
    """
    raw = np.asarray(p_values, dtype=float)
    order = raw.argsort()
    adjusted = np.empty_like(raw)
    adjusted[order] = np.maximum.accumulate(raw[order] * np.arange(len(raw), 0, -1))
    capped: Floats = np.minimum(adjusted, 1.0)
    return capped


@dataclass(frozen=True)
class Friedman:
    """A Friedman test.

    Attributes:
        mean_ranks: One per algorithm; 1 is best.
        statistic: The chi-squared statistic, corrected for ties.
        p_value: For the hypothesis that all algorithms do equally well.
        holm_p_values: For each algorithm against the best ranked one, which gets 1.
    """

    mean_ranks: Floats
    statistic: float
    p_value: float
    holm_p_values: Floats


def friedman(errors: ArrayLike) -> Friedman:
    """Ranks the columns (algorithms) of `errors` within each row (problem), and tests them.

    Args:
        errors: A row for each problem, and a column for each algorithm.

    Returns:
        A `Friedman` with each column's mean rank, and the test's result.
    """
    ranks = stats.rankdata(_sample(errors), axis=1)
    problems, count = ranks.shape
    mean_ranks = ranks.mean(axis=0)
    # Conover's form, which allows for ties. SciPy's function refuses two algorithms.
    deviations = ranks - (count + 1) / 2
    statistic, p_value = 0.0, 1.0
    if deviations.any():
        statistic = float((count - 1) * (deviations.sum(axis=0) ** 2).sum() / (deviations**2).sum())
        p_value = float(stats.chi2.sf(statistic, count - 1))
    others = np.arange(count) != mean_ranks.argmin()
    z = (mean_ranks[others] - mean_ranks.min()) / math.sqrt(count * (count + 1) / (6 * problems))
    adjusted = np.ones(count)
    adjusted[others] = holm(2 * stats.norm.sf(z))
    return Friedman(mean_ranks, statistic, p_value, adjusted)


def cec_scores(errors: ArrayLike) -> Floats:
    """The CEC score, up to 100, of each column of mean `errors` (DE-EDM, eq. 6).

    Args:
        errors: A row for each problem, and a column for each algorithm.

    Returns:
        A score for each column.
    """
    table = _sample(errors)
    scores = np.zeros(table.shape[1])
    for sums in (table.sum(axis=0), stats.rankdata(table, axis=1).sum(axis=0)):
        scores += 50 * np.divide(sums.min(), sums, out=np.ones_like(sums), where=sums > sums.min())
    return scores


class Complexity(NamedTuple):
    """Seconds for the reference loop (`t0`), the evaluations alone (`t1`) and a run (`t2`)."""

    t0: float
    t1: float
    t2: float

    @property
    def ratio(self) -> float:
        """(T2 - T1) / T0, the figure that papers report."""
        return (self.t2 - self.t1) / self.t0


def cec_complexity(
    algorithm: str | Algorithm[Any],
    problem: Problem | None = None,
    max_evals: int = 200_000,
    runs: int = 5,
) -> Complexity:
    """The CEC measure of an algorithm's own cost. T0 times Python, so compare within it only.

    Args:
        algorithm: A variant or its name.
        problem: CEC 2014 F18 in 30-D by default.
        max_evals: 200,000 by default.
        runs: T2 is the mean of this many runs, 5 by default.

    Returns:
        A `Complexity` with the times T0, T1 and T2.
    """
    problem = problem or cec2014(18, 30)
    low, high = np.transpose(problem.bounds)
    points = np.random.default_rng(0).uniform(low, high, (100, problem.dim))
    times = [time.perf_counter()]
    for i in range(1, 1_000_001):
        x = 0.55 + i
        x = math.exp(math.log(math.sqrt(((x + x) / 2) ** 2)))
        x = x / (x + 2)
    times.append(time.perf_counter())
    for spent in range(0, max_evals, len(points)):
        problem(points[: max_evals - spent])
    times.append(time.perf_counter())
    for seed in range(runs):
        minimize(
            problem, problem.bounds, algorithm, max_evals=max_evals, seed=seed, vectorized=True
        )
    times.append(time.perf_counter())
    t0, t1, total = np.diff(times).tolist()
    return Complexity(t0, t1, total / runs)
