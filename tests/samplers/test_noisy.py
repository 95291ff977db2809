import math
from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np
import optuna
import pytest

from optuna_de import IMDESampler, summarize
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.screening.knowledge_gradient import log_knowledge_gradient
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


def test_the_knowledge_gradient_by_hand():
    """A trial's deviation is √(8 + 1² + 4²) = 5, so it moves its own mean by (8 + 1²) / 5 = 1.8.

    The first moves the leader by 4 / 5, and overtakes it from 1 behind: φ(1) - Φ(-1). The second is
    hopeless itself, but moves the leader by 0.5 and the rival by -1.5: 2 φ(0.5) - Φ(-0.5).
    """
    covariances = np.array([[30, 0, 4, 2.5], [0, 60, 8, -15]])
    model = SimpleNamespace(
        smoother=SimpleNamespace(results=SimpleNamespace(points=np.zeros((2, 1)))),
        process=SimpleNamespace(
            predict=lambda points: (np.array([4.0, 50.0]), np.sqrt([8, 8])),
            covariance=lambda points, count: covariances,
        ),
        means=np.array([4.0, 3.0]),
        follows=np.array([0.5, 1.0]),
        roughness=1.0,
        noise=4.0,
    )
    gains = log_knowledge_gradient(model, np.array([1, 0]), np.zeros((2, 1)))
    assert np.exp(gains) == pytest.approx([0.083315, 0.395593], rel=1e-3)


def test_it_leaves_a_branch_that_noise_keeps_it_from_refining():
    def objective(trial, seed):
        kind = trial.suggest_categorical("kind", ["easy", "best"])
        x = np.array([trial.suggest_float(f"{kind} {i}", 0, 1) for i in range(2)])
        if kind == "easy":
            loss = 0.2 + 0.1 * ((x - 0.5) ** 2).sum()
        else:
            loss = 1 - math.exp(-((x - [0.2, 0.75]) ** 2).sum() / 0.06)
        return np.random.default_rng([seed, trial.number]).normal(loss, 0.02)

    studies = [run(IMDESampler(seed=s), partial(objective, seed=s), 100) for s in range(5)]
    assert sum(summarize(study).expected_value < 0.1 for study in studies) >= 4


def test_on_a_grid_the_repeats_go_to_feasible_candidates():
    def objective(trial):
        a, b = trial.suggest_int("a", 0, 4), trial.suggest_int("b", 0, 3)
        set_constraint(trial, "a", 1 - a)
        return np.random.default_rng(trial.number).normal(a / 4 + (b - 1.45) ** 2 / 4, 0.1)

    study = run(IMDESampler(seed=0), objective, 60)
    counts = Counter(tuple(trial.params.values()) for trial in study.trials)
    assert counts[1, 1] + counts[1, 2] > 25
    assert len({tuple(t.params.values()) for t in study.trials[:20]}) == 20


def test_refusals():
    with pytest.raises(ValueError, match="noisy=True needs the model"):
        IMDESampler(noisy=True, preset="paper")
    with pytest.raises(TypeError, match="noisy must be"):
        IMDESampler(noisy="yes")
    study = optuna.create_study(sampler=IMDESampler(noisy=True), directions=["minimize"] * 2)
    with pytest.raises(ValueError, match="one objective"):
        study.optimize(lambda trial: (noisy(trial), 0), n_trials=1)


def repeats_in(study):
    settings = [trial.params for trial in study.trials]
    return [number for number, params in enumerate(settings) if params in settings[:number]]


def exact(trial):
    return true(trial.suggest_float("x", 0, 1), trial.suggest_float("rate", 1e-5, 1, log=True))


def test_it_finds_the_noise_and_the_optimum_and_resumes_alike():
    study = run(IMDESampler(seed=0))
    found = summarize(study)
    assert true(**found.best_trial.params) < 0.03 < -study.best_value
    assert (repeats_in(study)[0], found.noise) == (20, pytest.approx(0.1, rel=0.5))
    resumed = optuna.create_study()
    resumed.add_trials(study.trials[:37])
    run(IMDESampler(seed=0, noisy=True), trials=13, study=resumed)
    assert [t.params for t in resumed.trials] == [t.params for t in study.trials]


def test_repeats_are_a_tenth_of_the_complete_trials_when_most_are_pruned():
    def objective(trial):
        trial.report(value := noisy(trial), 0)
        if trial.number % 5:
            raise optuna.TrialPruned
        return value

    study = run(IMDESampler(seed=0), objective, 101)  # 21 are complete
    assert 1 < len(repeats_in(study)) <= 3


@pytest.mark.parametrize(
    ("objective", "is_declared", "repeats"),
    [
        (exact, None, [20]),
        (exact, True, [20]),
        (lambda trial: round(exact(trial), 1), None, [20, 23, 26]),
        (noisy, False, []),
        (noisy, None, [20, 30, 40]),
        (lambda trial: exact(trial) + 1e-13 * trial.number, None, [20]),
    ],
)
def test_repeats_are_few_and_an_exact_objective_pays_one_or_three(objective, is_declared, repeats):
    assert repeats_in(run(IMDESampler(seed=0, noisy=is_declared), objective, 41)) == repeats


def test_it_gives_up_on_repeats_that_are_always_pruned():
    def objective(trial):
        value = exact(trial)
        if trial.number in repeats_in(trial.study):
            raise optuna.TrialPruned
        return value

    assert repeats_in(run(IMDESampler(seed=0), objective, 41)) == [20, 23, 26]


@pytest.mark.parametrize("name", SAMPLERS)
def test_of_many_trials_in_flight_one_is_a_repeat(name):
    study = optuna.create_study(sampler=SAMPLERS[name](seed=0))
    for _ in range(2):
        for trial, value in [(trial := study.ask(), noisy(trial)) for _ in range(13)]:
            study.tell(trial, value)
    assert repeats_in(study) == [20]


def test_a_repeat_whose_worker_was_killed_is_made_again():
    study = run(IMDESampler(seed=0), trials=20)
    noisy(study.ask())
    assert summarize(run(IMDESampler(seed=0), trials=24, study=study)).noise > 0
