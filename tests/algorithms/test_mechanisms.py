"""Each variant's own mechanism, on cases small enough to work by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from optuna_de import DEEDM, EMPADE, IMDE, IMPEDE, JADE, LSHADE, MIDE, MPEDE
from optuna_de.algorithms.empade import split_by_distance
from optuna_de.algorithms.imde import settle, signed_gini
from optuna_de.algorithms.mide import weighted_centre
from optuna_de.core.operators import Groups, migrate_elite
from tests.helpers import children, population

TWO_CLUMPS = [0.0, 0.1, 0.2, 0.3, 0.85, 0.9, 0.95, 1.0]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_imde_sets_f_from_diversity_and_cr_from_the_gini_index(rng):
    state = IMDE(population_size=8).start(population(TWO_CLUMPS, [1, 2, 3, 4, -3, 1, 1, 1]), rng)
    low, high = state.settlements.labels[[0, 7]]
    assert state.settlements.labels.tolist() == [low] * 4 + [high] * 4
    assert_allclose(state.diversity[[low, high]], [0.1, 0.05])
    assert_allclose(state.lowest_f[[low, high]], [2 / 3, 1 / 3])
    assert (state.f >= state.lowest_f).all()
    assert state.cr[low] == pytest.approx(1 / 3)
    assert math.isnan(state.gini[high])
    assert 0.1 <= state.cr[high] <= 0.5


@pytest.mark.parametrize(
    ("values", "index"),
    [
        ([-4, -3, -2, -1], -1 / 3),  # Y is 0.4, 0.7 and 0.9, against P of 0.25, 0.5 and 0.75
        ([-1, 1, 1, 1], 1.0),
        ([-2, 1, 1, 1], 3.0),
        ([-5, -5, -5, -5], 0.0),
    ],
)
def test_imde_computes_equation_9_for_negative_values(values, index):
    assert signed_gini(np.array(values, dtype=float)) == pytest.approx(index)


def test_imde_cr_is_0_for_a_negative_index_and_random_above_1(rng):
    members = population(TWO_CLUMPS, [-4, -3, -2, -1, -2, 1, 1, 1])
    state = IMDE(population_size=8).start(members, rng)
    negative, above_1 = state.cr[state.settlements.labels[[0, 7]]]
    assert negative == 0
    assert 0.1 <= above_1 <= 0.5


def test_imde_shifted_gini_ignores_the_offset(rng):
    members = population(TWO_CLUMPS, [-9, -8, -7, -6, 101, 102, 103, 104])
    assert_allclose(IMDE(population_size=8, gini="shifted").start(members, rng).cr, [5 / 9] * 2)


def test_imde_settlements_breed_apart_with_one_f_each(rng):
    algorithm = IMDE(population_size=8)
    state = algorithm.start(population(TWO_CLUMPS, range(8)), rng)
    offspring = algorithm.propose(state, np.full(500, 7), 0.0, rng)
    assert offspring.genes.min() >= 0.85 - 0.1
    assert len(set(offspring.f)) == 1


def test_imde_tops_up_a_small_settlement_from_its_neighbours(rng):
    labels = settle(np.array([0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 1])[:, None], 2, rng)
    assert (labels == labels[7]).tolist() == [False] * 4 + [True] * 4


def test_impede_group_count_follows_the_mean_within_its_limits(rng):
    algorithm = IMPEDE(population_size=20)
    state = algorithm.start(population(np.linspace(0, 1, 20), np.ones(20)), rng)
    assert sorted(state.groups.sizes) == [5, 5, 10]
    counts = []
    for value in (0.9, 0.8, 0.8, 2, 2, 2, 0.1):
        state = algorithm.select(state, children([0], [0.5], [value]), 0.0, rng)
        counts.append(state.group_count)
    assert counts == [5, 5, 4, 3, 2, 2, 3]


def test_mide_weighted_centre():
    members = population([0.1, 0.5, 0.9, 0.3], [1, 3, 5, 4])
    assert_allclose(weighted_centre(members, np.array([0, 1])), [(4 * 0.1 + 2 * 0.5) / 6])
    assert weighted_centre(population([0.2, 0.8], [1, 1]), np.array([0, 1])).tolist() == [0.2]


def test_mide_learns_within_a_piece_and_resets_at_its_end(rng):
    algorithm = MIDE(population_size=4, g_l=3)
    state = algorithm.start(population([0.1, 0.2, 0.3, 0.4], [1, 2, 3, 4]), rng)
    offspring = children([0, 1, 2], [0.5, 0.6, 0.7], [9, 1.5, 2.5], [1, 0.3, 0.9], [0, 0.8, 1.0])
    state = algorithm.select(state, offspring, 0.0, rng)
    assert (state.mu_f, state.mu_cr) == pytest.approx((0.45 + 0.075, 0.45 + 0.09))
    assert state.streaks.tolist() == [0, 1, 1, 0]

    state = algorithm.select(state, children([1], [0.8], [7]), 0.0, rng)
    assert state.mu_f == pytest.approx(0.9 * 0.525 + 0.075)  # S_F still holds the first successes
    assert (state.streaks.tolist(), state.archive.values.tolist()) == ([0, 0, 1, 0], [9, 7])

    before, state = state.mu_f, algorithm.select(state, children([1], [0.9], [8]), 0.0, rng)
    assert (state.mu_f, state.archive.genes.tolist()) == (before, [[0.8]])
    assert not state.streaks.any()
    assert not state.successes.any()
    assert algorithm.select(state, children([1], [0.9], [8]), 0.0, rng).mu_f == 1 - before


def test_mide_mutation_is_equation_7(rng):
    algorithm = MIDE(population_size=4)
    state = algorithm.start(population([0.4, 0.5, 0.6, 0.7], [1, 2, 3, 4]), rng)
    state = replace(state, streaks=np.array([0, 0, 2, 0]), archive=population([0.55], [9]))
    offspring = algorithm.propose(state, np.array([3]), 1.0, rng)  # m = 1 at the end of the budget
    assert_allclose(
        offspring.genes[0], 0.7 + offspring.f * (0.4 - 0.7) + offspring.f * (0.6 - 0.55)
    )


def test_empade_splits_by_distance_to_the_best():
    members = population([0.9, 0.5, 0.0, 0.45, 0.7, 0.2], [5, 0, 1, 4, 2, 3])
    assert split_by_distance(members).tolist() == [2, 0, 2, 0, 1, 1]


def test_empade_shares_and_parabolic_shrinking(rng):
    algorithm = EMPADE(population_size=12, min_population_size=12)
    genes = [0, 0, 0.1, 0.1, 0.2, 0.2, 0.4, 0.4, 0.5, 0.5, 1, 1]
    state = algorithm.start(population(genes, [1, 9, 9, 9, 3, 9, 9, 9, 6, 9, 9, 9]), rng)
    assert_allclose(state.diversity_share, [1 / 8, 2 / 8, 5 / 8])
    assert_allclose(state.fitness_share, [0.1, 0.3, 0.6])
    state = algorithm.select(state, children([1], [0.0], [2], 0.9, 0.7, [0]), 0.0, rng)
    assert_allclose(state.mu_f, [0.9, 0.5, 0.5])  # exp(0.8) / 2 is over 1
    assert_allclose(state.mu_cr, [0.5 + 0.2 * math.exp(0.1 / 8) / 2, 0.5, 0.5])

    for strategy, size in ((1, 95), (3, 75)):
        algorithm = EMPADE(population_size=95, strategy=strategy)
        state = algorithm.start(population(rng.random(95), range(95)), rng)
        state = algorithm.select(state, children([0], [0.0], [9], groups=[0]), 0.5, rng)
        assert state.population.values.tolist() == list(range(size))


def test_the_best_stands_in_for_each_groups_best_or_worst():
    members = population([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], [5, 1, 3, 4, 0, 2], [0, 0, 0, 0, 7, 0])
    groups = np.array([0, 0, 1, 1, 2, 2])
    assert migrate_elite(members, groups, "best").values.tolist() == [5, 1, 1, 4, 0, 1]
    migrated = migrate_elite(members, groups, "worst")  # the infeasible member is the worst
    assert migrated.genes[:, 0].tolist() == [0.2, 0.2, 0.3, 0.2, 0.2, 0.6]
    assert not migrated.has_penalties()


def test_empade_judges_each_thirds_best_slot_against_the_overall_best(rng):
    algorithm = EMPADE(population_size=6, min_population_size=6)
    state = algorithm.start(population([0, 0.1, 0.4, 0.5, 0.9, 1], [1, 9, 4, 9, 6, 9]), rng)
    offspring = children([2, 3, 4], [0.3, 0.6, 0.8], [2, 8, 0.5], groups=[1, 1, 2])
    state = algorithm.select(state, offspring, 0.0, rng)
    assert state.population.values.tolist() == [1, 9, 4, 8, 0.5, 9]
    assert state.archive.tolist() == [[0.5], [0.0]]


def test_de_edm_replacement(rng):
    algorithm = DEEDM(population_size=4, d_i=0.6)
    state = algorithm.start(population([0.0, 0.1, 0.5, 0.6], [1, 2, 5, 6]), rng)
    offspring = children([0, 1, 2, 3], [0.2, 0.05, 0.95, 0.65], [3, 0, 9, 4])
    state = algorithm.select(state, offspring, 0.475, rng)
    assert state.d_t == pytest.approx(0.3)
    assert state.elites.genes[:, 0].tolist() == [0.0, 0.05, 0.5, 0.65]
    # 0.05 and 0.65 shut out all but 0.95; 0.2 and 0.5 are then equally far, and 0.2 is better.
    assert state.population.genes[:2, 0].tolist() == [0.05, 0.65]
    assert state.population.genes[2, 0] == 0.95
    assert state.population.genes[3, 0] in (0.2, 0.5)
    late = algorithm.select(state, offspring, 0.96, rng)
    assert (late.d_t, late.population.values.tolist()) == (0, [0, 0, 0, 1])


def test_jade_archives_replaced_parents(rng):
    algorithm = JADE(population_size=4, archive=True)
    state = algorithm.start(population([0.1, 0.2, 0.3, 0.4], [1, 2, 3, 4]), rng)
    state = algorithm.select(state, children([0, 1], [0.7, 0.8], [1, 0], 0.9, 0.1), 0.0, rng)
    assert state.archive.tolist() == [[0.2]]
    assert (state.mu_f, state.mu_cr) == pytest.approx((0.54, 0.46))


def test_lshade_weights_its_memory_by_gain_and_keeps_a_terminal_cr(rng):
    algorithm = LSHADE(population_size=6, memory_size=1)
    state = algorithm.start(population(np.linspace(0, 1, 6), [4, 5, 6, 7, 8, 9]), rng)
    state = algorithm.select(state, children([0, 1], [0, 0], [1, 4], [0.2, 0.6], 0.0), 0.5, rng)
    assert_allclose(state.memory_f, [0.4])
    assert state.population.values.tolist() == [1, 4, 6, 7, 8]
    state = algorithm.select(state, children([2], [0], [0], cr=0.9), 0.5, rng)
    assert not algorithm.propose(state, np.arange(5), 0.5, rng).cr.any()


def mpede_in_thirds(algorithm, rng):
    """Slot i has the gene i / 16 and the value 10 + i, and is in group i // 4."""
    state = algorithm.start(population(np.arange(12) / 16, 10 + np.arange(12)), rng)
    return replace(state, groups=Groups.of(np.arange(12) // 4))


def test_mpede_migrates_the_best_in_place_of_each_groups_worst(rng):
    algorithm = MPEDE(population_size=12)
    offspring = children([3, 7, 11, 10], [0.9] * 4, [9, 11, 8, 19], groups=[0, 1, 2, 2])
    state = algorithm.select(mpede_in_thirds(algorithm, rng), offspring, 0.0, rng)
    # 11 beats the 17 of its slot, but not the migrant's 10, so the 17 returns.
    assert state.population.values[[3, 7, 11, 10]].tolist() == [9, 17, 8, 19]
    assert state.gains.tolist() == [1, 0, 2 + 1]
    assert state.archive.tolist() == [[0.0]]


@pytest.mark.parametrize(("variant", "slot"), [(MPEDE, 11), (EMPADE, 8)])
def test_the_migrant_is_the_target_of_its_slot(variant, slot, rng):
    algorithm, genes = variant(population_size=12), np.arange(12)[:, None] / 16 + np.zeros(50)
    state = algorithm.start(population(genes + 0.01, range(12)), rng)
    groups = Groups.of(np.arange(12) // 4) if variant is MPEDE else state.groups
    state = replace(state, groups=groups, mu_cr=np.full(3, -9.0))  # one gene crosses
    child = algorithm.propose(state, np.array([slot]), 0.0, rng).genes[0]
    assert np.count_nonzero(child == 0.01) >= 49


def test_mpede_archives_no_point_twice(rng):
    algorithm = MPEDE(population_size=12)
    state = replace(mpede_in_thirds(algorithm, rng), archive=np.array([[1 / 16]]))
    offspring = children(
        range(4), [0.9] * 4, [0] * 4, groups=[0] * 4
    )  # slots 0 and 3 hold the best
    assert algorithm.select(state, offspring, 0.0, rng).archive[:, 0].tolist() == [
        1 / 16,
        0,
        2 / 16,
    ]


def test_mpede_rewards_pbest_first_and_then_the_greatest_gain_per_evaluation(rng):
    algorithm = MPEDE(population_size=20, reward_period=1)
    state = algorithm.start(population(rng.random(20), np.full(20, 10)), rng)
    assert state.groups.sizes.tolist() == [12, 4, 4]
    offspring = children(range(4), [0] * 4, [5, 10, 6, 9], groups=[0, 0, 1, 2])
    assert algorithm.select(state, offspring, 0.0, rng).groups.sizes.tolist() == [4, 12, 4]
