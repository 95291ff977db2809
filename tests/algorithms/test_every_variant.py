import copy
import dataclasses
import inspect

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optuna_de import DE, EMPADE, IMDE, MIDE, minimize
from optuna_de.algorithms.registry import ALGORITHMS, make_algorithm
from optuna_de.core.operators import DONORS
from optuna_de.core.population import Population
from optuna_de.samplers.variants import SAMPLERS
from tests.helpers import sphere

every_variant = pytest.mark.parametrize("name", ALGORITHMS)
VALUES = [0.0, 1.0, -1.0, 0.5, 1e308, -1e308, 1e-320, np.inf, -np.inf]


@every_variant
@given(
    dim=st.integers(1, 4), size=st.integers(12, 20), seed=st.integers(0), collapsed=st.booleans()
)
def test_invariants_hold_for_any_values_and_any_subset_of_slots(name, dim, size, seed, collapsed):
    rng = np.random.default_rng(seed)

    def scores(count):
        return rng.choice(VALUES, count), rng.choice([0, 0, 0, 2.0, np.inf], count)

    def best(members):
        return members.penalties[members.best()], members.values[members.best()]

    algorithm = make_algorithm(name, population_size=size)
    genes = np.full((size, dim), 0.5) if collapsed else rng.random((size, dim))
    state = algorithm.start(Population(genes, *scores(size)), rng)
    for progress in np.linspace(0, 1, 6):
        before = copy.deepcopy(state)
        targets = np.flatnonzero(rng.random(len(state.population)) < rng.random())
        offspring = algorithm.propose(state, targets, progress, rng)
        assert offspring.genes.shape == (len(targets), dim)
        assert all(
            ((part >= 0) & (part <= 1)).all()
            for part in (offspring.genes, offspring.f, offspring.cr)
        )
        evaluated = offspring.scored(*scores(len(targets)))
        following = algorithm.select(state, evaluated, progress, rng)
        assert best(following.population) == best(state.population.joined(evaluated))
        np.testing.assert_equal(dataclasses.asdict(state), dataclasses.asdict(before))
        assert algorithm.metrics(following).keys() == algorithm.metrics(state).keys()
        state = following


@pytest.mark.parametrize(
    "algorithm",
    [
        *(make_algorithm(name, population_size=30) for name in ALGORITHMS),
        *(
            DE(strategy=s, crossover=c, population_size=30, f=0.7)
            for s in DONORS
            for c in ("bin", "exp")
        ),
        *(MIDE(strategy=strategy, population_size=30) for strategy in (1, 2, 3, 4)),
        *(EMPADE(strategy=strategy) for strategy in (1, 2)),
        IMDE(k=1),
        IMDE(k=4),
    ],
    ids=repr,
)
def test_it_solves_a_shifted_sphere(algorithm):
    result = minimize(
        lambda x: sphere(x - 1), [(-5, 5)] * 3, algorithm, max_evals=9000, seed=0, vectorized=True
    )
    assert result.fun < 1e-5


@every_variant
def test_every_setting_is_checked_documented_and_offered_by_the_sampler(name):
    variant = ALGORITHMS[name]
    for field in dataclasses.fields(variant):
        with pytest.raises(ValueError, match=field.name):
            variant(**{field.name: -3})
        assert f"{field.name}:" in variant.__doc__
        assert field.name in inspect.signature(SAMPLERS[name]).parameters


def test_names():
    assert make_algorithm("L-SHADE").name == "lshade"
    with pytest.raises(ValueError, match="one of 'imde'"):
        make_algorithm("pso")
    with pytest.raises(TypeError, match=r"write IMDE\(\)"):
        make_algorithm(IMDE)
    with pytest.raises(ValueError, match="Raise population_size, or lower k to 12"):
        IMDE(k=13)
