import numpy as np
import pytest

from optuna_de.screening.niches import Distances, Niche, Niching, WholeSpace
from optuna_de.screening.observations import Observations
from tests.helpers import population

SPREAD = [([0.9, 0.1], 1.0), ([0.1, 0.9], 1.5), ([0.5, 0.5], 2.0), ([0.5, 0.05], 2.5)]


def cluster(centre, values):
    return [([gene + 0.001 * i for gene in centre], value) for i, value in enumerate(values)]


def regions(points, k=2, numbers=range(78, 84)):
    past = Observations.of(population(*zip(*points, strict=True)))
    distances = Distances(past.genes, np.zeros(2, bool), None)
    return [Niching(k, 0.4).region(past, distances, number) for number in numbers]


def scopes(points, **options):
    return " ".join(getattr(region, "scope", "wide") for region in regions(points, **options))


SETTLED = cluster([0.1, 0.1], [0, 0.001, 0.002, 0.003])


def test_the_radius_shrinks_to_half():
    assert [Niching().radius(n) for n in (0, 30, 500)] == pytest.approx([0.3, 0.24, 0.15])


def test_distances_are_shares_of_the_diagonal_and_branches_never_meet():
    genes = np.array([[0, 0], [1, 1], [0.6, 0.8], [0, np.nan]])
    apart = Distances(genes, np.zeros(2, bool), None).between(np.array([0]))
    assert apart[0] == pytest.approx([0, 1, 0.5**0.5, np.inf])


def test_the_incumbent_shares_the_steps_with_the_wide_model_while_it_has_much_to_gain():
    points = SPREAD + cluster([0.1, 0.1], [0, 0.1, 0.2, 0.3])
    assert scopes(points) == "home wide home wide home wide"
    assert scopes(points, numbers=[10, 11]) == "wide wide"


def test_a_converged_niche_leaves_two_steps_in_three_to_another():
    points = SPREAD + cluster([0.9, 0.9], [0.3, 0.4, 0.5, 0.6]) + SETTLED
    assert scopes(points) == "home rival rival home rival rival"
    assert regions(points)[1] == Niche(leader=4, radius=0.2)
    assert "rival" not in scopes(points, k=1)


def test_it_explores_when_no_other_niche_can_catch_up():
    points = SPREAD[:2] + cluster([0.9, 0.9], [0.3, 0.31, 0.32, 0.33]) + SETTLED
    assert regions(points)[1:3] == [
        WholeSpace(min_distance=0.2, ignores_values=True),
        WholeSpace(min_distance=0.2),
    ]


def test_a_poor_branch_gets_steps_until_it_has_been_tried():
    points = [*SPREAD, ([0.5, np.nan], 3.0), *SETTLED]
    assert scopes(points) == "home rival rival rival rival rival"
    assert regions(points)[1].leader == 4


def test_a_plateau_has_no_niche():
    assert set(regions(cluster([0.5, 0.5], [1.0] * 9))) == {WholeSpace(min_distance=0.2)}
