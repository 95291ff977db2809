"""The benchmark's shortcuts leave a peer's trials as they are."""

from contextlib import nullcontext

import optuna
import pytest

from tuning.benchmark.pruned import PrunedTask
from tuning.benchmark.shortcuts import shortcuts


@pytest.mark.parametrize("count", [2, 5])
def test_tpe_chooses_the_same_trials_under_the_shortcuts(count):
    def objective(trial):
        x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
        return [(x - axis / count) ** 2 + (y - axis % 2) ** 2 for axis in range(count)]

    def trials(context):
        sampler = optuna.samplers.TPESampler(seed=0)
        study = optuna.create_study(sampler=sampler, directions=["minimize"] * count)
        with context(study):
            study.optimize(objective, 60)
        return [trial.params for trial in study.trials]

    assert trials(shortcuts) == trials(nullcontext)


@pytest.mark.parametrize("curve", ["parallel", "noisy"])
def test_wilcoxon_prunes_the_same_trials_under_the_shortcuts(curve):
    def steps(context):
        task = PrunedTask(f"wilcoxon+{curve}", 0)
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0), pruner=task.pruner())
        with context(study):
            study.optimize(lambda trial: task(trial).seen, 12)
        return [trial.last_step for trial in study.trials]

    assert steps(shortcuts) == steps(nullcontext) != [9] * 12
