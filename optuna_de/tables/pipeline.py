"""The pipeline around a tuned model. Saved models import `ColumnReader` from here by name."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, is_regressor
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from optuna_de.tables import cells
from optuna_de.tables.cells import MISSING, name_key
from optuna_de.tables.numbers import read_numbers
from optuna_de.tables.raw import RawTable, shown

_MOST_CATEGORIES = 50  # per column; rarer ones share a code


class ColumnReader(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Picks the model's columns from raw rows, and reads them as in the training file.

    Args:
        missing: Further spellings of a missing value.
        units: The word that may follow the numbers of a column.
        code_widths: The length to which a column's codes are padded with zeros.
        source: The training file's `format` as given, its `columns` and its `target`.
    """

    # Models saved by version 0.1 have none of these.
    units: dict[str, str] | None = None
    code_widths: dict[str, int] | None = None
    source: dict[str, Any] | None = None

    def __init__(
        self,
        numeric: list[str],
        categorical: list[str],
        decimal: str,
        missing: list[str],
        units: dict[str, str] | None = None,
        code_widths: dict[str, int] | None = None,
        source: dict[str, Any] | None = None,
    ) -> None:
        self.numeric = numeric
        self.categorical = categorical
        self.decimal = decimal
        self.missing = missing
        self.units = units
        self.code_widths = code_widths
        self.source = source

    def fit(self, X: pd.DataFrame, y: object = None) -> Self:
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def transform(self, X: Any) -> pd.DataFrame:
        rows = pd.DataFrame(X)
        names, columns = list(rows.columns), {}
        # pandas numbers unnamed columns from 0, and we from 1.
        is_headerless = self.source and self.source["format"]["header"] is False
        if is_headerless and all(str(name) == str(index) for index, name in enumerate(names)):
            names = self.names_by_position(len(names))
        for name, position in self.find(names).items():
            column, is_number = rows.iloc[:, position], name in self.numeric
            if is_number and pd.api.types.is_bool_dtype(column):
                column = column.astype(float)
            columns[name] = cells.from_pandas(column, self.decimal if is_number else ".")
        return self.read(RawTable(columns, rows.index, "the row with index"), self.decimal, ())

    def names_by_position(self, count: int) -> list[str]:
        """The training file's names for `count` unnamed columns, which may lack the target."""
        if not self.source:
            raise ValueError("This model knows its columns only by name: give the rows a header.")
        names: list[str] = self.source["columns"]
        if count not in (len(names), len(names) - 1):
            raise ValueError(
                f"The table has {count} columns and no header: give it the {len(names)} of the "
                "training file, with or without the target."
            )
        return [name for name in names if count == len(names) or name != self.source["target"]]

    def find(self, names: list[Any]) -> dict[str, int]:
        """The position among `names` of each of the model's columns."""
        backwards = list(enumerate(names))[::-1]
        exact = {name: index for index, name in backwards}
        spelt = {name_key(name): index for index, name in backwards}
        wanted = self.numeric + self.categorical
        if absent := [name for name in wanted if name_key(name) not in spelt]:
            raise ValueError(
                f"The rows have no column {', '.join(map(repr, absent[:10]))}, which the model "
                f"needs. They have {', '.join(map(shown, names[:20]))}."
            )
        return {name: exact.get(name, spelt[name_key(name)]) for name in wanted}

    def read(self, raw: RawTable, decimal: str, also_missing: Collection[str]) -> pd.DataFrame:
        """The features of a table whose columns are named as in training."""
        missing = [*MISSING, *self.missing, *also_missing]
        features: dict[str, Any] = {}
        for name in self.numeric:
            column, unit = raw.columns[name], (self.units or {}).get(name, "")
            features[name], is_invalid = read_numbers(column, decimal, missing, unit)
            if is_invalid.any():
                row = int(is_invalid.argmax())
                raise ValueError(
                    f"Column {name!r} must hold numbers such as 1{decimal}5{f' {unit}'.rstrip()}, "
                    f"but {raw.where(row)} has {shown(column[row])}: correct it, or leave it "
                    "empty if it is missing."
                )
        for name in self.categorical:
            labels = cells.read_labels(raw.columns[name], missing)
            features[name] = cells.as_features(labels, (self.code_widths or {}).get(name))
        return pd.DataFrame(features, copy=False)


def known_labels(model: Pipeline) -> dict[str, Any]:
    """For each column of labels, those that a fitted model has seen."""
    names = model["read"].categorical
    encoder = model["prepare"].named_transformers_["labels"]
    return dict(zip(names, encoder.categories_, strict=True)) if names else {}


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
