"""The pipeline around a tuned model. Saved models import `ColumnReader` from here by name."""

from __future__ import annotations

from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, is_regressor
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from optuna_de.tables.cells import as_labels, as_numbers, name_key

_MOST_CATEGORIES = 50  # per column; rarer ones share a code


class ColumnReader(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Picks the model's columns from raw rows, and reads them as in the training file."""

    def __init__(
        self, numeric: list[str], categorical: list[str], decimal: str, missing: list[str]
    ) -> None:
        self.numeric = numeric
        self.categorical = categorical
        self.decimal = decimal
        self.missing = missing

    def fit(self, X: pd.DataFrame, y: object = None) -> Self:
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def transform(self, X: Any) -> pd.DataFrame:
        rows = pd.DataFrame(X).reset_index(drop=True)
        spelt = {name_key(name): name for name in rows.columns}
        columns = {}
        for name in self.numeric + self.categorical:
            if name_key(name) not in spelt:
                raise ValueError(f"The rows have no column {name!r}: pass a DataFrame that has it.")
            cells = rows[name if name in rows else spelt[name_key(name)]]
            if name in self.numeric:
                columns[name] = as_numbers(cells, self.decimal, self.missing)
            else:  # pandas reads TRUE as True, so case must not matter
                columns[name] = as_labels(cells, self.missing).fillna("").map(str.casefold)
        return pd.DataFrame(columns)


def preprocessed(estimator: Any, numeric: list[str], categorical: list[str]) -> Pipeline:
    """`estimator` behind imputing, scaling and encoding, for a `ColumnReader`'s output."""
    numbers = make_pipeline(
        SimpleImputer(strategy="median", keep_empty_features=True), StandardScaler()
    )
    labels = OneHotEncoder(
        handle_unknown="infrequent_if_exist", max_categories=_MOST_CATEGORIES, sparse_output=False
    )
    prepare = ColumnTransformer([("numbers", numbers, numeric), ("labels", labels, categorical)])
    if is_regressor(estimator):
        estimator = TransformedTargetRegressor(
            estimator, transformer=StandardScaler(), check_inverse=False
        )
    return Pipeline([("prepare", prepare), ("model", estimator)])
