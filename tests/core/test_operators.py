import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from optuna_de.core import operators
from tests.helpers import children, population

seeds = st.integers(0, 2**32)


class Scripted:
    """A generator that returns the given uniform draws in turn."""

    def __init__(self, *draws):
        self.draws = list(draws)

    def random(self, shape):
        return np.broadcast_to(np.array(self.draws.pop(0), dtype=float), shape)


# Draws of 0 give target 0 the donors 1, 2, 3, ..., whose genes are 2, 4, 8, 16, 32. The best
# member has gene 16, and the second best 8.
@pytest.mark.parametrize(
    ("strategy", "further_draw", "expected"),
    [
        ("rand/1", None, 2 + 0.5 * (4 - 8)),
        ("rand/2", None, 2 + 0.5 * (4 - 8) + 0.5 * (16 - 32)),
        ("best/1", None, 16 + 0.5 * (2 - 4)),
        ("best/2", None, 16 + 0.5 * (2 - 4) + 0.5 * (8 - 16)),
        ("current-to-rand/1", 0.25, 1 + 0.25 * (8 - 1) + 0.5 * (2 - 4)),
        ("current-to-best/1", None, 1 + 0.5 * (16 - 1) + 0.5 * (2 - 4)),
        ("current-to-pbest/1", 0.9, 1 + 0.5 * (8 - 1) + 0.5 * (2 - 4)),
    ],
)
def test_mutations(strategy, further_draw, expected):
    members = population([1, 2, 4, 8, 16, 32], [9, 8, 7, 2, 1, 6])
    rng = Scripted(0.0, further_draw)
    mutants = operators.mutate(strategy, members, np.array([0]), np.array([0.5]), 0.1, rng)
    assert mutants.tolist() == [[expected]]


def test_binomial_takes_genes_under_cr_and_one_forced():
    rng = Scripted([[0.1, 0.9, 0.4, 0.6]], 0.99)
    child = operators.binomial_crossover(np.zeros((1, 4)), np.ones((1, 4)), np.array([0.5]), rng)
    assert child.tolist() == [[1, 0, 1, 1]]


def test_exponential_takes_one_run_that_wraps_around():
    rng = Scripted([[0.1, 0.2, 0.9, 0.1]], 0.7)  # a run of three, from gene 3
    child = operators.exponential_crossover(np.zeros((1, 5)), np.ones((1, 5)), np.array([0.5]), rng)
    assert child.tolist() == [[1, 0, 0, 1, 1]]


@pytest.mark.parametrize("cross", operators.CROSSOVERS.values())
@given(dim=st.integers(1, 9), seed=seeds)
def test_crossover_takes_one_gene_at_cr_0_and_all_at_cr_1(cross, dim, seed):
    rng = np.random.default_rng(seed)
    taken = cross(np.zeros((2, dim)), np.ones((2, dim)), np.array([0.0, 1.0]), rng).sum(axis=1)
    assert taken.tolist() == [1, dim]


def test_repairs():
    strays, parents = np.array([[-0.3, 0.5, 1.7]]), np.array([[0.2, 0.9, 0.6]])
    assert_allclose(operators.clip_repair(strays.copy(), parents), [[0, 0.5, 1]])
    assert_allclose(operators.midpoint_repair(strays.copy(), parents), [[0.1, 0.5, 0.8]])


def test_every_choice_of_donors_is_equally_likely():
    picks = operators.draw_others(5, np.full(24_000, 2), 3, np.random.default_rng(0))
    triples, counts = np.unique(picks.T, axis=0, return_counts=True)
    assert list(map(tuple, triples)) == list(itertools.permutations([0, 1, 3, 4], 3))
    assert stats.chisquare(counts).pvalue > 0.001


@given(sizes=st.lists(st.integers(4, 9), min_size=1, max_size=4), seed=seeds)
def test_group_donors_are_distinct_and_from_the_own_group(sizes, seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    targets = np.arange(len(labels))
    picks = operators.Groups.of(labels).draw_others(targets, 3, rng)
    assert (labels[picks] == labels).all()
    assert all(len({*column, target}) == 4 for target, column in enumerate(picks.T))


def test_the_second_donor_reaches_the_archive():
    rng = np.random.default_rng(0)
    first, second = operators.draw_others(4, np.full(2000, 1), 2, rng)
    second = operators.with_archive(second, 4, 2, 4, rng)
    assert (second >= 4).mean() == pytest.approx(2 / 4, abs=0.04)
    assert set(first) == {0, 2, 3}
    assert set(second) == {0, 2, 3, 4, 5}
    assert (first != second).all()


def test_cauchy_f_is_distributed_as_if_redrawn_and_capped():
    rng = np.random.default_rng(0)
    redrawn = 0.3 + 0.2 * rng.standard_cauchy(20_000)
    f = operators.cauchy_f(0.3, 0.2, 20_000, rng)
    assert f.min() > 0
    assert stats.ks_2samp(f, np.minimum(redrawn[redrawn > 0], 1)).pvalue > 0.001


def test_learnt_means():
    assert operators.lehmer_mean(np.array([0.2, 0.6])) == pytest.approx(0.5)
    assert operators.lehmer_mean(np.array([0.2, 0.6]), np.array([3.0, 1.0])) == pytest.approx(0.4)
    means = operators.learn_means(0.3, 0.5, np.array([0.2, 0.6]), np.array([0.8, 1.0]), 0.1)
    assert means == pytest.approx((0.32, 0.54))


def test_archives_and_populations_shrink():
    rows = np.arange(5.0)[:, None]
    kept = operators.updated_archive(rows[:3], rows[3:], 4, np.random.default_rng(0))
    assert len(set(kept[:, 0]) & set(range(5))) == len(kept) == 4
    assert [operators.scheduled_size(100, 4, share) for share in (0, 0.5, 1, 2)] == [100, 52, 4, 4]
    assert operators.shrunk(population([0, 1, 2], [2, 3, 1]), 2).values.tolist() == [2, 1]


def test_feasible_beats_infeasible_and_then_the_smaller_violation():
    members = population(range(5), [5, -9, np.inf, 3, -99], [0, 1, np.inf, 0, 2])
    assert members.order().tolist() == [3, 0, 1, 4, 2]
    assert_allclose(members.fitness(), [5, 5 + 2 / 3, 7, 3, 5 + 4 / 3])
    offspring = children([0, 1, 3], [0, 0, 0], [5, 100, 4])
    assert_array_equal(offspring.beat(members, ties=True), [True, True, False])
    assert_array_equal(offspring.beat(members, ties=False), [False, True, False])
