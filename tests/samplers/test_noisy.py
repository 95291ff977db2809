import math
from collections import Counter

import numpy as np
import optuna
import pytest
from scipy import stats

from optuna_de import IMDESampler, summarize
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.screening.knowledge_gradient import _best_gain
from optuna_de.study.metadata import read_metadata
from optuna_de.study.optuna_api import set_constraint


def true(x, rate):
    return 4 * (x - 0.3) ** 2 + (math.log10(rate) + 2) ** 2 / 4


def noisy(trial):
    x, rate = trial.suggest_float("x", 0, 1), trial.suggest_float("rate", 1e-5, 1, log=True)
    return np.random.default_rng(trial.number).normal(true(x, rate), 0.1)


def run(sampler, objective=noisy, trials=50, study=None):
    study = study or optuna.create_study()
    study.sampler = sampler
    study.optimize(objective, n_trials=trials)
    return study


def test_the_gain_of_a_trial_by_hand():
    leads, moves = np.array([[0.0], [1.0], [9.0]]), np.array([[0.5], [-1.5], [0.0]])
    expected = 2 * stats.norm.pdf(0.5) - stats.norm.cdf(-0.5)
    assert np.exp(_best_gain(leads, moves)) == pytest.approx([expected])


def test_it_finds_the_optimum_repeats_exactly_and_resumes_alike():
    study = run(IMDESampler(seed=0, noisy=True))
    assert true(**summarize(study).best_trial.params) < 0.01 < -study.best_value
    repeats = {t.number: s.repeats for t in study.trials if (s := read_metadata(t)) and s.repeats}
    assert repeats
    assert all(study.trials[a].params == study.trials[b].params for a, b in repeats.items())
    resumed = optuna.create_study()
    resumed.add_trials(study.trials[:37])
    run(IMDESampler(seed=0, noisy=True), trials=13, study=resumed)
    assert [t.params for t in resumed.trials] == [t.params for t in study.trials]


def test_the_default_repeats_nothing():
    assert len({tuple(t.params.values()) for t in run(IMDESampler(seed=0)).trials}) == 50


@pytest.mark.parametrize("is_declared", [True, False])
def test_on_a_grid_the_repeats_go_to_feasible_candidates(is_declared):
    def objective(trial):
        a, b = trial.suggest_int("a", 0, 4), trial.suggest_int("b", 0, 3)
        set_constraint(trial, "a", 1 - a)
        return np.random.default_rng(trial.number).normal(a / 4 + (b - 1.45) ** 2 / 4, 0.1)

    study = run(IMDESampler(seed=0, noisy=is_declared), objective, 60)
    counts = Counter(tuple(trial.params.values()) for trial in study.trials)
    assert counts[1, 1] + counts[1, 2] > 25
    assert is_declared or len({tuple(t.params.values()) for t in study.trials[:20]}) == 20


def test_it_stops_repeating_once_repeats_agree():
    def seeded(trial):
        x = trial.suggest_float("x", 0, 1)
        return np.random.default_rng(int(x * 2**50)).normal(4 * (x - 0.3) ** 2, 0.1)

    study = run(IMDESampler(seed=0, noisy=True), seeded, 70)
    assert len({trial.params["x"] for trial in study.trials}) == 70 - 3


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_takes_it_with_trials_in_flight(name):
    study = optuna.create_study(sampler=SAMPLERS[name](seed=0, noisy=True))
    for _ in range(4):
        for trial, value in [(trial := study.ask(), noisy(trial)) for _ in range(6)]:
            study.tell(trial, value)
    assert any(read_metadata(trial).repeats is not None for trial in study.trials[6:])
    assert "noisy=True" in repr(study.sampler)


def test_refusals():
    with pytest.raises(ValueError, match="noisy=True needs the model"):
        IMDESampler(noisy=True, preset="paper")
    with pytest.raises(TypeError, match="noisy must be True or False"):
        IMDESampler(noisy="yes")
    study = optuna.create_study(sampler=IMDESampler(noisy=True), directions=["minimize"] * 2)
    with pytest.raises(ValueError, match="one objective"):
        study.optimize(lambda trial: (noisy(trial), 0), n_trials=1)
