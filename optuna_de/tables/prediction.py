"""A saved model's predictions for a file, which is read as the training file was."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.pipeline import Pipeline

from optuna_de._support.wording import counted
from optuna_de.tables.cells import MISSING
from optuna_de.tables.numbers import decimal_mark
from optuna_de.tables.pipeline import ColumnReader
from optuna_de.tables.raw import Format, RawTable, distinct_names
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
) -> RawTable:
    """The file's rows, with the model's answers as further columns."""
    if not (isinstance(model, Pipeline) and isinstance(model[0], ColumnReader)):
        raise ValueError("This model was not saved by `optuna-de tune`: load it with MLflow.")
    if probabilities and not hasattr(model, "predict_proba"):
        raise ValueError(
            "This model gives no probabilities: leave out --probabilities, or tune a classifier "
            "other than svm."
        )
    reader = model[0]
    raw = _read_rows(reader, source, given)
    columns = list(raw.columns.values())
    own = replace(raw, columns={n: columns[i] for n, i in reader.find(list(raw.columns)).items()})
    if not len(raw):
        raise ValueError("The table has no rows below its header, so there is nothing to predict.")
    units = {n: reader.styles[n]["unit"] for n, kind in reader.kinds.items() if kind == "number"}
    decimal = given.decimal or decimal_mark(
        own.select(units), [*MISSING, *reader.missing, *na], units, reader.decimal
    )
    features = reader.read(own, decimal, na)
    raw.notes += _unknown_cells(model, features, own)

    answers = {"prediction": pa.array(_in_batches(model[1:].predict, features))}
    if probabilities:
        shares = _in_batches(model[1:].predict_proba, features)
        for label, share in zip(model.classes_, shares.T, strict=True):
            answers[f"probability_{label}"] = pa.array(share)
    # The answers keep their names; a column of the file that has one of them gives way.
    names = distinct_names([*answers, *raw.columns], raw.notes)[len(answers) :]
    return replace(raw, columns=dict(zip(names, columns, strict=True)) | answers)


def _read_rows(reader: ColumnReader, source: str, given: Format) -> RawTable:
    training = reader.source or {}
    trained = replace(Format(**training.get("format", {})), decimal=reader.decimal)
    if given.header is None:
        given = replace(given, header=trained.header)
    raw = read_source(source, reader.kinds, given, trained)
    if given.header is not False or raw.place != "line":
        return raw
    names = reader.names_by_position(len(raw.columns))
    if training["target"] not in names:
        raw.notes.append("The rows are one cell short, so the target is taken to be absent.")
    return replace(raw, columns=dict(zip(names, raw.columns.values(), strict=True)))


def _unknown_cells(model: Pipeline, features: pd.DataFrame, raw: RawTable) -> list[str]:
    encoder, notes = model["prepare"].named_transformers_["labels"], []
    names = getattr(encoder, "feature_names_in_", [])  # it is not fitted if there are no labels
    known = {name: encoder.categories_[index] for index, name in enumerate(names)}
    for name, kind in model["read"].kinds.items():
        values = features[f"{name} (time)" if kind == "date" else name]
        is_unknown = (~values.isin(known[name]) if name in known else values.isna()).to_numpy()
        if is_unknown.any():
            what = "a label unseen in training" if name in known else f"no {kind}"
            rows = f"{counted(int(is_unknown.sum()), 'row')} ({raw.first(name, is_unknown)})"
            notes.append(f"Column {name!r} has {what} in {rows}.")
    return notes


def _in_batches(method: Any, features: pd.DataFrame) -> Any:
    starts = range(0, len(features), _BATCH_ROWS)
    return np.concatenate([method(features.iloc[start : start + _BATCH_ROWS]) for start in starts])
