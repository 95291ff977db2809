"""Loads a saved model without running code that its files could choose."""

from __future__ import annotations

import os
import re
import tempfile
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import sklearn
import skops.io
from sklearn.exceptions import InconsistentVersionWarning

SKOPS_FILE = "model.skops"
_STORE_VARIABLE = "MLFLOW_TRACKING_URI"


def load_model(uri: str, tracking_uri: str | None, trusted: Collection[str]) -> Any:
    """The model at an MLflow URI or in a folder, if it holds only the `trusted` types.

    MLflow's own loader takes the list of trusted types from the model itself, and unpickles.
    """
    if Path(uri).is_dir():
        return _load_folder(Path(uri), trusted)
    if ":/" not in uri:
        raise ValueError(
            f"{uri} is not a model's folder, nor a URI such as runs:/<run id>/model: give the "
            "model that `optuna-de tune` printed, and then the file."
        )
    with tempfile.TemporaryDirectory() as folder:
        return _load_folder(_download(uri, tracking_uri, folder), trusted)


def _download(uri: str, tracking_uri: str | None, folder: str) -> Path:
    import mlflow.artifacts

    from optuna_de._support.credentials import masked
    from optuna_de.tracking.delivery.failures import reason
    from optuna_de.tracking.delivery.store import store_at
    from optuna_de.tracking.uris import resolve_uri, sqlite_path

    store = resolve_uri(tracking_uri)
    if uri.startswith(("runs:", "models:", "mlflow-artifacts:")):
        if not (path := sqlite_path(store)):
            store_at(store).check()  # MLflow would retry one that is gone for minutes
        elif not path.is_file():
            raise ValueError(f"There is no store at {path}: pass the training's --tracking-uri.")
    # For a registered model MLflow looks in its default store, whatever it is passed.
    before = os.environ.get(_STORE_VARIABLE)
    os.environ[_STORE_VARIABLE] = store
    try:
        return Path(mlflow.artifacts.download_artifacts(uri, dst_path=folder, tracking_uri=store))
    except Exception as error:  # each store of runs and of artifacts has its own kinds
        raise ValueError(
            f"Cannot fetch {masked(uri)} ({reason(error, store)}): check it, and --tracking-uri."
        ) from None
    finally:
        os.environ.pop(_STORE_VARIABLE)
        if before is not None:
            os.environ[_STORE_VARIABLE] = before


def _load_folder(folder: Path, trusted: Collection[str]) -> Any:
    file = folder / SKOPS_FILE
    if not file.is_file():
        if (folder / "MLmodel").is_file():
            raise ValueError(
                "The model is not in the skops format that `optuna-de tune` saves. Loading it "
                "could run any code: if you trust it, load it with MLflow."
            )
        raise ValueError("There is no model there: give the folder or URI that holds MLmodel.")
    saved = _saved_with(folder)
    if saved in (None, sklearn.__version__):
        return _load_file(file, trusted)
    # Its insides change between versions, which would look like damage or like foreign types.
    mismatch = (
        f"The model was saved with scikit-learn {saved}, and this is {sklearn.__version__}: run "
        f"`pip install scikit-learn=={saved}`, or tune it again."
    )
    try:
        with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
            model = _load_file(file, trusted)  # which would warn once for each of its parts
    except ValueError as error:
        raise ValueError(mismatch) from error
    warnings.warn(f"The predictions may be wrong. {mismatch}", stacklevel=2)
    return model


def _saved_with(folder: Path) -> str | None:
    """The version of scikit-learn that MLflow noted."""
    file = folder / "MLmodel"
    text = file.read_text(encoding="utf-8", errors="replace") if file.is_file() else ""
    return found[1] if (found := re.search(r"sklearn_version: '?(\d[\w.]{0,20})", text)) else None


def _load_file(file: Path, trusted: Collection[str]) -> Any:
    try:
        types = skops.io.get_untrusted_types(file=file)
        if not (others := sorted(set(types) - set(trusted))):
            return skops.io.load(file, trusted=types)
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(f"The model cannot be read ({error}): copy or tune it again.") from error
    raise ValueError(
        f"The model holds types that `optuna-de tune` does not save ({', '.join(others[:5])}). "
        "Loading them could run any code: if you trust it, load it with MLflow."
    )
