"""A cross-validated LightGBM, in which a hopeless trial skips its other folds. Needs `lightgbm`."""

import lightgbm
import numpy as np
import optuna
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold, train_test_split

from optuna_de import IMDESampler, RacingPruner

X, y = load_breast_cancer(return_X_y=True)
X, X_test, y, y_test = train_test_split(X, y, stratify=y, random_state=0)
FOLDS = list(StratifiedKFold(5, shuffle=True, random_state=0).split(X, y))  # the same in all trials


def model(params):
    return lightgbm.LGBMClassifier(n_estimators=40, max_bin=31, n_jobs=1, verbose=-1, **params)


def objective(trial):
    params = {
        "learning_rate": trial.suggest_float("learning_rate", 0.01, 1, log=True),
        "num_leaves": trial.suggest_int("num_leaves", 2, 32, log=True),
        "min_child_samples": trial.suggest_int("min_child_samples", 2, 100, log=True),
        "colsample_bytree": trial.suggest_float("colsample_bytree", 0.1, 1),
    }
    losses = []
    for k in range(len(FOLDS)):
        fold = (trial.number + k) % len(FOLDS)  # so that no one fold decides on every trial
        train, test = FOLDS[fold]
        fitted = model(params).fit(X[train], y[train])
        losses.append(log_loss(y[test], fitted.predict_proba(X[test])))
        trial.report(losses[-1], fold)  # this fold's own loss, not the mean so far
        if trial.should_prune():
            raise optuna.TrialPruned
    return np.mean(losses)


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=IMDESampler(seed=0), pruner=RacingPruner())
    study.optimize(objective, n_trials=30)
    fits = sum(len(trial.intermediate_values) for trial in study.trials)
    print(f"{fits} fits of {30 * len(FOLDS)} found {study.best_params}")
    predicted = model(study.best_params).fit(X, y).predict_proba(X_test)
    print(f"Held-out log loss {log_loss(y_test, predicted):.4f}")
