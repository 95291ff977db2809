"""Stops unpromising trials early. The sampler learns from what the pruned ones reported."""

import optuna
from sklearn.datasets import load_digits
from sklearn.linear_model import SGDClassifier
from sklearn.model_selection import train_test_split

from optuna_de import IMDESampler

X, y = load_digits(return_X_y=True)
X_train, X_valid, y_train, y_valid = train_test_split(X / 16, y, random_state=0)


def objective(trial):
    penalty = trial.suggest_categorical("penalty", ["l2", "elasticnet"])
    model = SGDClassifier(
        penalty=penalty,
        alpha=trial.suggest_float("alpha", 1e-6, 1e-1, log=True),
        l1_ratio=trial.suggest_float("l1_ratio", 0, 1) if penalty == "elasticnet" else 0,
        random_state=0,
    )
    for epoch in range(8):
        accuracy = model.partial_fit(X_train, y_train, classes=range(10)).score(X_valid, y_valid)
        trial.report(accuracy, epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return accuracy


optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(
    sampler=IMDESampler(seed=0), pruner=optuna.pruners.MedianPruner(), direction="maximize"
)
study.optimize(objective, n_trials=40)
pruned = study.get_trials(states=[optuna.trial.TrialState.PRUNED])
print(f"Best accuracy {study.best_value:.4f} with {study.best_params}; {len(pruned)} trials pruned")
