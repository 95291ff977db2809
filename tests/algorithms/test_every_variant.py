import copy
import dataclasses
import inspect

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import optuna_de
from optuna_de import DE, EMPADE, IMDE, MIDE, minimize
from optuna_de.extending import Population
from tests.helpers import sphere
from tests.variants import VARIANTS, WITH_SAMPLER

every_variant = pytest.mark.parametrize("name", WITH_SAMPLER)
STRATEGIES = [
    "rand/1",
    "rand/2",
    "best/1",
    "best/2",
    "current-to-rand/1",
    "current-to-best/1",
    "current-to-pbest/1",
]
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

    algorithm = VARIANTS[name](population_size=size)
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
        *(VARIANTS[name](population_size=30) for name in WITH_SAMPLER),
        *(
            DE(strategy=s, crossover=c, population_size=30, f=0.7)
            for s in STRATEGIES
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
    variant = WITH_SAMPLER[name]
    sampler = getattr(optuna_de, f"{variant.__name__}Sampler")
    for field in dataclasses.fields(variant):
        with pytest.raises(ValueError, match=field.name):
            variant(**{field.name: -3})
        assert f"{field.name}:" in variant.__doc__
        assert field.name in inspect.signature(sampler).parameters


def test_names():
    def run(algorithm):
        return minimize(sphere, [(-5, 5)], algorithm, max_evals=60, seed=0).fun

    assert run("L-SHADE") == run("lshade") != run("de")
    with pytest.raises(ValueError, match="one of 'imde'"):
        run("pso")
    with pytest.raises(TypeError, match=r"write IMDE\(\)"):
        run(IMDE)
    with pytest.raises(ValueError, match="Raise population_size, or lower k to 12"):
        IMDE(k=13)
