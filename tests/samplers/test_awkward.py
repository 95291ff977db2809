"""Shapes that real training returns. The benchmark measures them; here each must not break us."""

import numpy as np
import optuna
import pytest

from optuna_de import IMDESampler
from optuna_de.samplers.trace import study_records
from tests.samplers.objectives import bowl, configurations, run


@pytest.mark.parametrize("penalty", [999, 1e9, 1e300])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_finite_penalty_does_not_blind_the_model(penalty, sign):
    def objective(trial):
        value = bowl(trial) / 10
        return sign * (penalty if trial.params["x0"] < -1 or trial.params["x1"] > 3 else value)

    direction = "minimize" if sign == 1 else "maximize"
    assert abs(run(IMDESampler(seed=0), objective, 40, direction=direction).best_value) < 1e-3


def test_a_study_that_has_converged_looks_elsewhere_and_still_polishes():
    studies = [run(IMDESampler(seed=seed), bowl, 100) for seed in range(3)]
    for study in studies:
        assert sum(trial.value > 1 for trial in study.trials[70:]) >= 10
        assert study_records(study)[-1]["diversity"] > 0.05  # under 0.001 without niches
        assert study.best_value < 1e-4
    assert min(study.best_value for study in studies) < 1e-8  # about two seeds in three get there


def test_the_best_branch_is_found_though_it_is_poor_until_tuned():
    def objective(trial):
        model = trial.suggest_categorical("model", ["plain", "fussy"])
        x = np.array([trial.suggest_float(f"{model}{i}", 0, 1) for i in range(2)])
        return (20 if model == "fussy" else 0.1) * ((x - 0.7) ** 2).sum() + 0.2 * (model == "plain")

    assert run(IMDESampler(seed=0), objective, 60).best_value < 0.01


def coupled(trial, low=-3, high=3):
    y = trial.suggest_float("y", low, high)
    return sum((trial.suggest_float(f"x{i}", -5, 5) - y) ** 2 for i in range(2)) + 10 * (y + 2) ** 2


@pytest.mark.filterwarnings("ignore:PartialFixedSampler")
@pytest.mark.parametrize("way", ["wrapper", "range", "queue"])
def test_the_rest_is_tuned_after_a_parameter_is_frozen(way, preset):
    count, size = (40, None) if preset == "tuning" else (300, 12)
    sampler = IMDESampler(seed=0, preset=preset, population_size=size)
    study = run(sampler, coupled, count)
    if way == "wrapper":
        study.sampler = optuna.samplers.PartialFixedSampler({"y": 2.0}, sampler)
    for _ in range(count):
        if way == "queue":
            study.enqueue_trial({"y": 2.0})
        study.optimize(lambda t: coupled(t, 2, 2) if way == "range" else coupled(t), 1)
    assert min(trial.value for trial in study.trials[count:]) < 160.02


@pytest.mark.filterwarnings("ignore:PartialFixedSampler")
def test_resuming_is_exact_across_a_freeze_and_a_thaw():
    def trials(forgetful):
        study, sampler = optuna.create_study(), IMDESampler(seed=0)
        for number in range(50):
            sampler = IMDESampler(seed=0) if forgetful else sampler
            frozen = optuna.samplers.PartialFixedSampler({"y": 2.0}, sampler)
            study.sampler = frozen if 15 <= number < 35 else sampler
            study.optimize(coupled, 1)
        assert study.best_value < 1
        return configurations(study)

    assert trials(forgetful=True) == trials(forgetful=False)


@pytest.mark.filterwarnings("ignore:PartialFixedSampler")
def test_resuming_is_exact_when_a_straggler_ends_before_a_freeze():
    def trials(forgetful):
        sampler = IMDESampler(seed=0)
        study = run(sampler, coupled, 15)
        straggler = study.ask()
        value = coupled(straggler)
        study.optimize(coupled, 1)
        coupled(study.ask())  # reads the later trial before the straggler
        study.tell(straggler, value)
        sampler = IMDESampler(seed=0) if forgetful else sampler
        study.sampler = optuna.samplers.PartialFixedSampler({"y": 2.0}, sampler)
        study.optimize(coupled, 3)
        return configurations(study)

    assert trials(forgetful=True) == trials(forgetful=False)


@pytest.mark.parametrize("unused", ["scale", None, [1, 2], float("nan"), -1, 10**400, True])
def test_an_enqueued_value_that_is_never_asked_for(unused, preset):
    def objective(trial):
        if trial.suggest_categorical("kernel", ["linear", "rbf"]) == "linear":
            return trial.suggest_float("C", 0, 1)
        trial.suggest_categorical("shrinking", ["yes", "no"])
        return trial.suggest_float("gamma", 1e-3, 1, log=True) + trial.suggest_int("degree", 1, 5)

    study = run(IMDESampler(seed=0, preset=preset, population_size=10), objective, 12)
    unasked = dict.fromkeys(["gamma", "degree", "shrinking", "unknown"], unused)
    study.enqueue_trial({"kernel": "linear", **unasked})
    study.optimize(objective, 2)
    assert study.trials[12].params.keys() == {"kernel", "C"}
