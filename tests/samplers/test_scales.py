import math

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from optuna_de import IMDESampler
from optuna_de.samplers.tuning.scales import candidate_warps
from optuna_de.screening.warping import LogWarp
from optuna_de.study.space import Space
from tests.samplers.objectives import bowl, configurations, history_of, run


def warps_of(distribution):
    return candidate_warps(Space({"p": distribution}))[0]


def warped(distribution, name, values):
    space = Space({"p": distribution})
    genes = space.encode(space.read([{"p": value} for value in values]))[:, 0]
    return warps_of(distribution)[name].forward(genes)


def test_the_warps_by_hand():
    assert warped(FloatDistribution(1e-4, 1), "log", [1e-3, 0.01]) == pytest.approx([0.25, 0.5])
    assert warped(FloatDistribution(0, 0.9999), "log from 1", [0.9, 0.99]) == pytest.approx(
        [0.25, 0.5]
    )
    depths = CategoricalDistribution([None, 10, 2.5, -1])
    assert warped(depths, "order", [-1, 2.5, 10, None]) == pytest.approx(
        [1 / 8, 3 / 8, 5 / 8, 7 / 8]
    )


@given(gene=st.floats(0, 1), span=st.floats(2, 23) | st.floats(-23, -2))
def test_a_log_warp_can_be_undone(gene, span):
    warp = LogWarp(span, 0)
    assert warp.backward(warp.forward(np.array([gene]))) == pytest.approx([gene], abs=1e-9)


@pytest.mark.parametrize(
    "distribution",
    [
        FloatDistribution(1e-4, 1, log=True),
        FloatDistribution(-1, 100),
        FloatDistribution(2, 10),
        IntDistribution(0, 5),
        CategoricalDistribution([1, 2]),
        CategoricalDistribution([False, True, None]),
        CategoricalDistribution([1, 2, 3, "auto", "scale"]),
    ],
)
def test_parameters_that_have_only_their_own_scale(distribution):
    assert not warps_of(distribution)


def unlogged(trial):
    rate = trial.suggest_float("rate", 1e-6, 1)
    return (math.log10(rate) + 4) ** 2 + (trial.suggest_float("share", 0, 1) - 0.3) ** 2


def test_a_forgotten_log_scale_is_learnt_and_resumes_exactly():
    whole, pieces = run(IMDESampler(seed=0), unlogged, 40), optuna.create_study()
    assert whole.best_value < 1e-3
    assert history_of(whole).warps[1] == {"rate": "log"}
    for _ in range(20):
        pieces.sampler = IMDESampler(seed=0)
        pieces.optimize(unlogged, 2)
    assert configurations(pieces) == configurations(whole)


def test_numbers_listed_as_choices_are_searched_in_order():
    def objective(trial):
        return sum(
            (trial.suggest_categorical(f"n{i}", range(40)) - 9 * i - 5) ** 2 for i in range(3)
        )

    assert run(IMDESampler(seed=0), objective, 35).best_value <= 2


def test_numbers_that_are_only_labels_lose_their_order():
    def objective(trial):
        return 30 * (trial.suggest_categorical("seed", range(6)) % 2) + bowl(trial)

    study = run(IMDESampler(seed=0), objective, 40)
    assert history_of(study).warps[1] == {"seed": "none"}
