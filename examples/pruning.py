"""Trains a network by the epoch, and stops the trials that cannot reach the best."""

import optuna
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

from optuna_de import CurvePruner, IMDESampler

EPOCHS, TRIALS = 12, 20
X, y = load_digits(return_X_y=True)
X_train, X_valid, y_train, y_valid = train_test_split(X / 16, y, train_size=800, random_state=0)


def objective(trial):
    model = MLPClassifier(
        trial.suggest_int("units", 16, 128, log=True),
        learning_rate_init=trial.suggest_float("rate", 1e-5, 1, log=True),
        alpha=trial.suggest_float("alpha", 1e-5, 10, log=True),
        random_state=trial.number,
    )
    for epoch in range(EPOCHS):
        model.partial_fit(X_train, y_train, classes=range(10))
        loss = log_loss(y_valid, model.predict_proba(X_valid))
        trial.report(loss, epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return loss


optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(sampler=IMDESampler(seed=0), pruner=CurvePruner())
study.optimize(objective, n_trials=TRIALS)
epochs = sum(len(trial.intermediate_values) for trial in study.trials)
print(f"Best log loss {study.best_value:.3f} with {study.best_params}")
print(f"The trials took {epochs} epochs, and would have taken {EPOCHS * TRIALS} without the pruner")
