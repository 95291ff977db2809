"""Trades a forest's accuracy against its size, and records the front in MLflow."""

import optuna
from sklearn.datasets import load_digits
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import train_test_split

from optuna_de import IMDESampler, MLflowTracker

X_train, X_valid, y_train, y_valid = train_test_split(*load_digits(return_X_y=True), random_state=0)


def objective(trial):
    forest = ExtraTreesClassifier(
        n_estimators=trial.suggest_int("trees", 1, 50, log=True),
        max_leaf_nodes=trial.suggest_int("leaves", 8, 256, log=True),
        max_features=trial.suggest_float("features", 0.02, 1, log=True),
        criterion=trial.suggest_categorical("criterion", ["gini", "entropy"]),
        random_state=0,
    ).fit(X_train, y_train)
    nodes = sum(tree.tree_.node_count for tree in forest.estimators_)
    return forest.score(X_valid, y_valid), nodes


optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(
    study_name="accuracy and size", sampler=IMDESampler(seed=0), directions=["maximize", "minimize"]
)
study.set_metric_names(["accuracy", "nodes"])
with MLflowTracker() as tracker:
    study.optimize(objective, n_trials=50, callbacks=[tracker])

print("Best trade-offs:")
for trial in sorted(study.best_trials, key=lambda trial: trial.values[1]):
    print(f"{trial.values[0]:.3f} accuracy with {trial.values[1]:6,.0f} nodes")
