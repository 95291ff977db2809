import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from optuna_de.benchmarks import classic, statistics

# Shell measurements of mussels (McDonald and others), the example of SciPy's f_oneway.
TILLAMOOK = [0.0571, 0.0813, 0.0831, 0.0976, 0.0817, 0.0859, 0.0735, 0.0659, 0.0923, 0.0836]
PETERSBURG = [0.0974, 0.1352, 0.0817, 0.1016, 0.0968, 0.1064, 0.105]


def test_describe():
    assert statistics.describe([1e-9, 0, 3, 5]) == pytest.approx(
        {"best": 0, "worst": 5, "median": 1.5, "mean": 2, "std": math.sqrt(6), "success_rate": 0.5}
    )
    assert statistics.describe([4])["std"] == 0


def test_rank_sum():
    # The example of SciPy's mannwhitneyu: ages at diagnosis, with U = 17.
    males, females = [19, 22, 16, 29, 24], [20, 11, 17, 12]
    assert statistics.rank_sum(males, females)[:2] == ("=", pytest.approx(0.1111, abs=1e-4))
    assert statistics.rank_sum(range(5), range(5, 10))[:2] == ("+", pytest.approx(2 / 252))
    assert statistics.rank_sum([np.inf] * 5, range(5)).sign == "-"


@pytest.mark.parametrize(
    ("first", "second", "sign", "p_value"),
    [
        ([0] * 3, [100] * 3, "=", 2 / 20),  # one split of 20 at either end
        ([0] * 4, [np.inf] * 4, "+", 2 / 70),
        ([1] * 5, [0, 0, 0, 0, 1], "-", 2 * 6 / 252),  # any of six ones may join the zeros
        ([0] * 8, [1] * 8, "+", 2 / 12_870),
        ([0, 0], [1] * 7, "=", 2 / 36),
    ],
)
def test_rank_sum_is_exact_for_few_runs_with_ties(first, second, sign, p_value):
    assert statistics.rank_sum(first, second)[:2] == (sign, pytest.approx(p_value))


def test_friedman():
    # The example of SciPy's tutorial: seven students' pulse before, during and after exercise.
    pulses = [
        [72, 96, 88, 92, 74, 76, 82],
        [120, 120, 132, 120, 101, 96, 112],
        [76, 95, 104, 96, 84, 72, 76],
    ]
    result = statistics.friedman(np.transpose(pulses))
    assert result.statistic == pytest.approx(10.5714, abs=1e-4)
    assert result.p_value == pytest.approx(0.00506, abs=1e-5)
    assert_allclose(result.mean_ranks, [10 / 7, 3, 11 / 7])
    z = np.array([11 / 7, 1 / 7]) / math.sqrt(2 / 7)
    assert_allclose(result.holm_p_values, [1, 4 * norm.sf(z[0]), 2 * norm.sf(z[1])])
    assert statistics.friedman([[0, 1]] * 9 + [[1, 1]]).statistic == 9


def test_holm():
    assert_allclose(statistics.holm([0.01, 0.04, 0.03, 0.005]), [0.03, 0.06, 0.06, 0.02])


def test_the_chain_picks_each_test():
    normal = norm.ppf(np.linspace(0.05, 0.95, 15))
    assert statistics.chain_test(TILLAMOOK, PETERSBURG)[::2] == ("+", "ANOVA")
    assert statistics.chain_test(20 + 9 * normal, normal)[::2] == ("-", "Welch")
    assert statistics.chain_test([0] * 9 + [1], range(1, 11))[::2] == ("+", "Kruskal-Wallis")
    # A lower median with a higher mean wins nothing.
    assert statistics.chain_test([0] * 9 + [999], range(1, 11)).sign == "="


@pytest.mark.parametrize("value", [0, 3.5, np.inf])
def test_identical_samples_give_no_nan(value):
    same = np.full((6, 3), value, dtype=float)
    assert (
        statistics.rank_sum(*same.T[:2])[:2] == statistics.chain_test(*same.T[:2])[:2] == ("=", 1)
    )
    result = statistics.friedman(same)
    assert (result.p_value, *result.mean_ranks, *result.holm_p_values) == (1, 2, 2, 2, 1, 1, 1)
    assert statistics.cec_scores(same).tolist() == [100] * 3
    assert not np.isnan(list(statistics.describe(same[0]).values())).any()


def test_cec_scores():
    # The sums of errors are 4 and 8, and those of ranks 4 and 5.
    assert_allclose(statistics.cec_scores([[1, 2], [1, 5], [2, 1]]), [100, 25 + 40])


def test_cec_complexity():
    # The MIDE paper's Table III has 50.198, from times that it prints rounded.
    assert statistics.Complexity(0.072, 0.006, 3.609).ratio == pytest.approx(50.198, rel=0.005)
    assert min(statistics.cec_complexity("de", classic("sphere", 2), max_evals=500, runs=1)) > 0
