"""`CurvePruner` under optuna-integration's callbacks stops poor boosters and keeps the winner."""

import optuna
import pytest
from sklearn.datasets import load_breast_cancer

from optuna_de import CurvePruner, IMDESampler

integration = pytest.importorskip("optuna_integration")

X, Y = load_breast_cancer(return_X_y=True)
TRAINING, VALIDATION = (X[::2, :8], Y[::2]), (X[1::2, :8], Y[1::2])
ROUNDS = 40


def lightgbm_loss(trial, metric="binary_logloss", patience=None):
    lightgbm = pytest.importorskip("lightgbm")
    params = {"objective": "binary", "metric": metric, "num_threads": 1, "verbose": -1}
    params |= {"learning_rate": trial.suggest_float("rate", 1e-3, 1, log=True), "max_depth": 2}
    params |= {"min_data_in_leaf": trial.suggest_int("leaf", 2, 140)}
    callbacks = [integration.LightGBMPruningCallback(trial, metric)]
    callbacks += [lightgbm.early_stopping(patience, verbose=False)] if patience else []
    training, validation = lightgbm.Dataset(*TRAINING), lightgbm.Dataset(*VALIDATION)
    booster = lightgbm.train(params, training, ROUNDS, [validation], callbacks=callbacks)
    return booster.best_score["valid_0"][metric]


def lightgbm_auc_stopped_early(trial):
    return lightgbm_loss(trial, "auc", patience=10)


def xgboost_loss(trial):
    xgboost = pytest.importorskip("xgboost")
    model = xgboost.XGBClassifier(
        n_estimators=ROUNDS,
        learning_rate=trial.suggest_float("rate", 1e-3, 1, log=True),
        min_child_weight=trial.suggest_int("leaf", 2, 140) / 8,
        max_depth=2,
        n_jobs=1,
        callbacks=[integration.XGBoostPruningCallback(trial, "validation_0-logloss")],
    )
    model.fit(*TRAINING, eval_set=[VALIDATION], verbose=False)
    return model.evals_result()["validation_0"]["logloss"][-1]


@pytest.mark.parametrize(
    ("objective", "direction"),
    [
        (lightgbm_loss, "minimize"),
        (lightgbm_auc_stopped_early, "maximize"),
        (xgboost_loss, "minimize"),
    ],
)
def test_the_same_settings_give_the_same_winner_in_fewer_rounds(objective, direction):
    pruned = optuna.create_study(
        sampler=IMDESampler(seed=0), pruner=CurvePruner(), direction=direction
    )
    pruned.optimize(objective, 12)
    whole = optuna.create_study(pruner=optuna.pruners.NopPruner(), direction=direction)
    for trial in pruned.trials:
        whole.enqueue_trial(trial.params)
    whole.optimize(objective, 12)

    def rounds(study):
        return sum(len(trial.intermediate_values) for trial in study.trials)

    assert pruned.best_value == whole.best_value
    assert rounds(pruned) < rounds(whole)
