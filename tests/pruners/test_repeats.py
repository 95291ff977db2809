"""The trials that measure the noise run to their end, or only the lucky ones would count."""

import optuna
import pytest
from optuna.trial import TrialState

from optuna_de import CurvePruner, IMDESampler, RacingPruner


@pytest.mark.parametrize("pruner", [CurvePruner, RacingPruner])
def test_a_repeat_is_completed_where_another_trial_with_its_reports_is_stopped(pruner):
    def objective(trial):
        loss = trial.suggest_float("x", 0, 1) + (10 if trial.number >= 20 else 0)
        for step in range(4):
            trial.report(loss, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    study = optuna.create_study(sampler=IMDESampler(seed=0), pruner=pruner())
    study.optimize(objective, 22)
    repeat, other = study.trials[20:]
    assert repeat.params == study.best_params != other.params
    assert (repeat.state, other.state) == (TrialState.COMPLETE, TrialState.PRUNED)
