"""The pipeline around a tuned model. Saved models import `ColumnReader` from here by name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, is_regressor
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from optuna_de.legacy.models import upgrade_column_reader
from optuna_de.tables import cells
from optuna_de.tables.cells import MISSING, name_key, shown
from optuna_de.tables.columns import Kind, Style, features_of
from optuna_de.tables.numbers import check_scale, read_numbers
from optuna_de.tables.times import read_dates

_MOST_CATEGORIES = 50  # per column; rarer ones share a code
_VERSION = 2  # of what a saved ColumnReader stores


@dataclass(eq=False, repr=False)
class ColumnReader(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Picks the model's columns from raw rows, and reads them as in the training file.

    Attributes:
        kinds: What each of the model's columns holds.
        styles: How the training file wrote it.
        missing: Further spellings of a missing value.
        source: The training file's `format` as given, its `columns` and its `target`.
    """

    kinds: dict[str, Kind]
    styles: dict[str, Style]
    decimal: str
    missing: list[str]
    source: dict[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "version": _VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(upgrade_column_reader(state))
        if state.pop("version") > _VERSION:
            raise ValueError("The model was saved by a later optuna-de: upgrade to use it.")
        super().__setstate__(state)

    def fit(self, X: pd.DataFrame, y: object = None) -> Self:
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def transform(self, X: Any) -> pd.DataFrame:
        rows = pd.DataFrame(X)
        # pandas numbers unnamed columns from 0, and we from 1.
        is_headerless = self.source["format"]["header"] is False
        if is_headerless and all(str(name) == str(index) for index, name in enumerate(rows)):
            rows.columns = self.names_by_position(len(rows.columns))
        missing = [*MISSING, *self.missing]
        features: dict[str, Any] = {}
        for name, column in self.select(rows).items():
            kind, style = self.kinds[name], self.styles[name]
            if kind == "number":
                values = _numbers(column, self.decimal, missing, style)
            elif kind == "date":
                values = read_dates(column, missing, style["order"])[0]
            else:
                values = cells.read_labels(column, missing)
            features |= features_of(name, kind, values, style)
        return pd.DataFrame(features, copy=False)

    def names_by_position(self, count: int) -> list[str]:
        """The training file's names for `count` unnamed columns, which may lack the target."""
        names: list[str] = self.source["columns"]
        if count not in (len(names), len(names) - 1):
            raise ValueError(
                f"The table has {count} columns and no header: name them, or give it those of the "
                "training file, with or without the target."
            )
        return [name for name in names if count == len(names) or name != self.source["target"]]

    def select(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The model's columns, named as in training."""
        backwards = list(enumerate(rows))[::-1]
        exact = {name: index for index, name in backwards}
        spelt = {name_key(name): index for index, name in backwards}
        if absent := [name for name in self.kinds if name_key(name) not in spelt]:
            raise ValueError(
                f"The rows have no column {', '.join(map(repr, absent[:10]))}, which the model "
                f"needs. They have {', '.join(map(shown, rows.columns[:20]))}."
            )
        places = [exact.get(name, spelt[name_key(name)]) for name in self.kinds]
        return rows.iloc[:, places].set_axis(list(self.kinds), axis=1)


def _numbers(column: pd.Series, decimal: str, missing: list[str], style: Style) -> Any:
    column = column.astype(float) if column.dtype in (bool, "boolean") else column
    numbers, is_stray = read_numbers(column, decimal, missing, style["unit"])
    if is_stray.any():
        example = f"1{decimal}5 {style['unit']}".rstrip()
        raise ValueError(
            f"Column {column.name!r} must hold numbers such as {example}, but "
            f"{cells.first(column, is_stray)}: correct it, or leave it empty if it is missing."
        )
    if (scale := style.get("scale")) is not None:
        check_scale(column, numbers, scale)
    return numbers


def preprocessed(estimator: Any, features: pd.DataFrame) -> Pipeline:
    """`estimator` behind imputing, scaling and encoding, for a `ColumnReader`'s output."""
    numeric = list(features.select_dtypes(float))
    categorical = list(features.select_dtypes(exclude=float))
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
