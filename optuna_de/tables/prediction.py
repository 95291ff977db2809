"""A saved model's predictions for a file, which is read as the training file was."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from optuna_de._support.wording import announce, counted
from optuna_de.tables.cells import MISSING, first
from optuna_de.tables.numbers import decimal_mark
from optuna_de.tables.pipeline import ColumnReader
from optuna_de.tables.raw import Format, distinct_names
from optuna_de.tables.readers import read_source

# Beyond what skops trusts by itself, the models of `tune` hold these types and no others.
MODEL_TYPES = frozenset(
    {
        "optuna_de.search.pipeline.ColumnReader",
        "optuna_de.search.sklearn_versions.LogisticRegression",
        "optuna_de.tables.pipeline.ColumnReader",
        "optuna_de.tables.scoring.BalancedMLPClassifier",
        "numpy.dtype",
        "sklearn.compose._column_transformer._RemainderColsList",  # in scikit-learn 1.6
        "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
        "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
        "sklearn.tree._tree.Tree",
    }
)
_BATCH_ROWS = 20_000  # one-hot columns take far more memory than labels


def predict_file(
    model: Any, source: str, given: Format, na: Collection[str], probabilities: bool
) -> pd.DataFrame:
    """The file's rows, with the model's answers as further columns."""
    if not (isinstance(model, Pipeline) and isinstance(model[0], ColumnReader)):
        raise ValueError("This model was not saved by `optuna-de tune`: load it with MLflow.")
    if probabilities and not hasattr(model, "predict_proba"):
        raise ValueError(
            "This model gives no probabilities: leave out --probabilities, or tune a classifier "
            "other than svm."
        )
    reader = model[0]
    table = _read_rows(reader, source, given)
    own = reader.select(table)
    if own.empty:
        raise ValueError("The table has no rows below its header, so there is nothing to predict.")
    units = {n: reader.styles[n]["unit"] for n, kind in reader.kinds.items() if kind == "number"}
    missing = [*reader.missing, *na]
    decimal = given.decimal or decimal_mark(own, [*MISSING, *missing], units, reader.decimal)
    features = replace(reader, decimal=decimal, missing=missing).transform(own)
    _announce_unknown_cells(model, features, own)

    batches = [features[start : start + _BATCH_ROWS] for start in range(0, len(own), _BATCH_ROWS)]
    answers = {"prediction": np.concatenate([model[1:].predict(rows) for rows in batches])}
    if probabilities:
        shares = np.concatenate([model[1:].predict_proba(rows) for rows in batches])
        answers |= zip((f"probability_{label}" for label in model.classes_), shares.T, strict=True)
    # The answers keep their names; a column of the file that has one of them gives way.
    names = distinct_names([*answers, *table])[len(answers) :]
    return table.set_axis(names, axis=1).join(pd.DataFrame(answers, table.index))


def _read_rows(reader: ColumnReader, source: str, given: Format) -> pd.DataFrame:
    trained = replace(Format(**reader.source["format"]), decimal=reader.decimal)
    if given.header is None:
        given = replace(given, header=trained.header)
    table = read_source(source, reader.kinds, given, trained)
    if given.header is False and table.index.name == "line":  # Parquet always has names
        table.columns = reader.names_by_position(len(table.columns))
        if reader.source["target"] not in table:
            announce("The rows are one cell short, so the target is taken to be absent.")
    return table


def _announce_unknown_cells(model: Pipeline, features: pd.DataFrame, rows: pd.DataFrame) -> None:
    encoder = model["prepare"].named_transformers_["labels"]
    names = getattr(encoder, "feature_names_in_", [])  # it is not fitted if there are no labels
    known = {name: encoder.categories_[index] for index, name in enumerate(names)}
    for name, kind in model["read"].kinds.items():
        values = features[f"{name} (time)" if kind == "date" else name]
        is_unknown = (~values.isin(known[name]) if name in known else values.isna()).to_numpy()
        if count := int(is_unknown.sum()):
            what = "a label unseen in training" if name in known else f"no {kind}"
            where = f"{counted(count, 'row')} ({first(rows[name], is_unknown)})"
            announce(f"Column {name!r} has {what} in {where}.")
