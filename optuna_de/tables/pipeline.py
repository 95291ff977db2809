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

from optuna_de.legacy.models import upgrade_column_reader
from optuna_de.tables import cells
from optuna_de.tables.cells import MISSING, name_key
from optuna_de.tables.columns import Kind, Style, features_of
from optuna_de.tables.numbers import check_scale, read_numbers
from optuna_de.tables.raw import RawTable, shown
from optuna_de.tables.times import read_dates

_MOST_CATEGORIES = 50  # per column; rarer ones share a code
_VERSION = 2  # of what a saved ColumnReader stores


class ColumnReader(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Picks the model's columns from raw rows, and reads them as in the training file.

    Args:
        kinds: What each of the model's columns holds.
        styles: How the training file wrote it.
        missing: Further spellings of a missing value.
        source: The training file's `format` as given, its `columns` and its `target`.
    """

    def __init__(
        self,
        kinds: dict[str, Kind],
        styles: dict[str, Style],
        decimal: str,
        missing: list[str],
        source: dict[str, Any] | None,
    ) -> None:
        self.kinds = kinds
        self.styles = styles
        self.decimal = decimal
        self.missing = missing
        self.source = source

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
        names, columns = list(rows.columns), {}
        # pandas numbers unnamed columns from 0, and we from 1.
        is_headerless = self.source and self.source["format"]["header"] is False
        if is_headerless and all(str(name) == str(index) for index, name in enumerate(names)):
            names = self.names_by_position(len(names))
        for name, position in self.find(names).items():
            column, is_number = rows.iloc[:, position], self.kinds[name] == "number"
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
        if absent := [name for name in self.kinds if name_key(name) not in spelt]:
            raise ValueError(
                f"The rows have no column {', '.join(map(repr, absent[:10]))}, which the model "
                f"needs. They have {', '.join(map(shown, names[:20]))}."
            )
        return {name: exact.get(name, spelt[name_key(name)]) for name in self.kinds}

    def read(self, raw: RawTable, decimal: str, also_missing: Collection[str]) -> pd.DataFrame:
        """The features of a table whose columns are named as in training."""
        missing = [*MISSING, *self.missing, *also_missing]
        features: dict[str, Any] = {}
        for name, kind in self.kinds.items():
            values: Any
            if kind == "number":
                values = self._numbers(raw, name, decimal, missing)
            elif kind == "date":
                values = read_dates(raw, name, missing, self.styles[name]["order"])[0]
            else:
                values = cells.read_labels(raw.columns[name], missing)
            features |= features_of(name, kind, values, self.styles[name])
        return pd.DataFrame(features, copy=False)

    def _numbers(self, raw: RawTable, name: str, decimal: str, missing: list[str]) -> Any:
        unit = self.styles[name]["unit"]
        numbers, is_invalid = read_numbers(raw.columns[name], decimal, missing, unit)
        if is_invalid.any():
            raise ValueError(
                f"Column {name!r} must hold numbers such as 1{decimal}5{f' {unit}'.rstrip()}, but "
                f"{raw.first(name, is_invalid)}: correct it, or leave it empty if it is missing."
            )
        check_scale(raw, name, numbers, self.styles[name].get("scale"))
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
