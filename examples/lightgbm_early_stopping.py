"""LightGBM with early stopping inside each fold, tuned against the clock. Needs `lightgbm`."""

import lightgbm
from scipy.stats import loguniform, randint, uniform
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

from optuna_de import DESearchCV


class EarlyStopped(lightgbm.LGBMClassifier):
    """Stops on a share of its own training rows.

    Stopping on the fold's test rows would flatter every score, and one `eval_set` for the whole
    search would take rows from all the folds.
    """

    def fit(self, X, y):
        X, X_stop, y, y_stop = train_test_split(X, y, test_size=0.15, stratify=y, random_state=0)
        stop = lightgbm.early_stopping(20, verbose=False)
        return super().fit(X, y, eval_X=X_stop, eval_y=y_stop, callbacks=[stop])


if __name__ == "__main__":
    X, y = load_breast_cancer(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X, y, stratify=y, random_state=0)
    space = {
        "learning_rate": loguniform(0.03, 0.5),
        "num_leaves": randint(4, 40),
        "min_child_samples": randint(5, 60),
        "colsample_bytree": uniform(0.2, 0.8),
    }
    # n_estimators is only a ceiling: each fit finds its own number of trees.
    model = EarlyStopped(n_estimators=2000, n_jobs=1, verbose=-1)
    search = DESearchCV(
        model,
        space,
        n_trials=1000,
        timeout=3,
        race=True,
        cost_aware=True,
        scoring="neg_log_loss",
        verbose=1,
    ).fit(X, y)
    print(f"Best of {len(search.cv_results_['params'])} candidates: {search.best_params_}")
    trees = search.best_estimator_.best_iteration_
    print(f"Held-out log loss {-search.score(X_test, y_test):.4f} with {trees} trees")
