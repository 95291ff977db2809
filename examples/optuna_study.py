"""Tunes an SVM on the digits with IMDESampler, and records the study in MLflow."""

import sysconfig
from pathlib import Path

import optuna
from sklearn.datasets import load_digits
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.svm import SVC

from optuna_de import IMDESampler, MLflowTracker

X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)


def objective(trial):
    model = SVC(
        C=trial.suggest_float("C", 1e-2, 1e3, log=True),
        gamma=trial.suggest_float("gamma", 1e-6, 1e-1, log=True),
        kernel=trial.suggest_categorical("kernel", ["rbf", "poly"]),
    )
    return cross_val_score(model, X, y, cv=3).mean()


optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(sampler=IMDESampler(), direction="maximize")
with MLflowTracker(experiment="digits") as tracker:
    study.optimize(objective, n_trials=100, callbacks=[tracker], show_progress_bar=True)

print("Best parameters:", study.best_params)
for label, model in (("tuned", SVC(**study.best_params)), ("untuned", SVC())):
    validated, test = (
        cross_val_score(model, X, y, cv=3).mean(),
        model.fit(X, y).score(X_test, y_test),
    )
    print(f"{label:>8}: {validated:.4f} cross-validated, {test:.4f} on the test rows")
command = Path(sysconfig.get_path("scripts"), "optuna-de")  # works without activating the venv
print(f"Start `{command} ui`, and see the diversity and Gini curves at:\n{tracker.link}")
