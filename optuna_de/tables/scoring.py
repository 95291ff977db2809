"""How a model is scored, and whether its classes are weighted."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import metrics
from sklearn.neural_network import MLPClassifier

from optuna_de._support.wording import announce
from optuna_de.tables.cells import shown

RARE = 0.25  # a class with this share of the commonest one's rows, or less
_OF_ONE_CLASS = ("f1", "precision", "recall", "jaccard", "average_precision")
# Scores in which each row counts the same, and which class weights could only lower.
_OF_ROWS = re.compile(r"^(top_k_)?accuracy$|log_loss|brier|_micro$|_weighted$")


@dataclass(frozen=True)
class Scoring:
    """A score by its name, and as scikit-learn takes it.

    Attributes:
        positive: The class that a score such as F1 is about.
        is_weighted: Whether each class is to weigh the same in training.
    """

    name: str
    scorer: Any
    positive: Any = None
    is_weighted: bool = False


def choose_scoring(asked: str | None, y: Any, classify: bool) -> Scoring:
    if not classify:
        return Scoring(asked or "r2", asked or "r2")
    # Of two equally common classes the later is positive, as 1 and "yes" are.
    counts = pd.Series(y).value_counts().sort_index(ascending=False)
    rarest, is_rare = counts.idxmin(), bool(counts.min() <= RARE * counts.max())
    name = asked or ("balanced_accuracy" if is_rare else "accuracy")
    if is_weighted := is_rare and not _OF_ROWS.search(name):
        announce(
            f"Class {shown(rarest)} has only {counts.min():,} of {len(y):,} rows, so the classes "
            f"are weighted and the score is {name}; --scoring accuracy counts all rows alike."
        )
    if name not in _OF_ONE_CLASS or len(counts) != 2:
        return Scoring(name, name, None, is_weighted)
    announce(f"The positive class of {name} is {shown(rarest)}.")
    method = ("decision_function", "predict_proba") if name == "average_precision" else "predict"
    metric = getattr(metrics, f"{name}_score")
    scorer = metrics.make_scorer(metric, response_method=method, pos_label=rarest)
    return Scoring(name, scorer, rarest, is_weighted)


class BalancedMLPClassifier(MLPClassifier):  # type: ignore[misc]
    """Repeats the rows of rare classes, since scikit-learn's network takes no class weights."""

    def fit(self, X: Any, y: Any) -> Any:
        _, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
        rows = np.repeat(np.arange(len(y)), np.rint(counts.max() / counts).astype(int)[codes])
        return super().fit(X[rows], y[rows])


def with_class_weights(estimator: Any) -> Any:
    if isinstance(estimator, MLPClassifier):
        return BalancedMLPClassifier(**estimator.get_params())
    return estimator.set_params(class_weight="balanced")
