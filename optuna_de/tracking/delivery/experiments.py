"""Chooses the experiment, and finds or creates it."""

from __future__ import annotations

import os

from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException

from optuna_de._support.credentials import masked
from optuna_de.tracking.delivery._mlflow import notebook_experiment
from optuna_de.tracking.delivery.failures import TrackingError
from optuna_de.tracking.delivery.store import Store
from optuna_de.tracking.uris import is_databricks

DEFAULT_EXPERIMENT = "optuna-de"
_ID_VARIABLE = "MLFLOW_EXPERIMENT_ID"


def current_experiment(store: Store) -> tuple[str | None, str | None]:
    """The name or else the id of the one that the user is working in, or of ours."""
    if run := store.active_run():
        return None, str(run.info.experiment_id)
    if os.environ.get(_ID_VARIABLE) and store.is_current():
        return None, os.environ[_ID_VARIABLE]
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or DEFAULT_EXPERIMENT, None


def usable_experiment(store: Store, name: str | None, experiment_id: str | None) -> str:
    """Its id, once the store has shown that it can take runs."""
    found = _named(store, str(name)) if experiment_id is None else _with_id(store, experiment_id)
    if found.lifecycle_stage == "deleted":
        raise TrackingError(
            f"The MLflow experiment {found.name!r} is deleted. Choose another, or restore it "
            f"with `mlflow experiments restore -x {found.experiment_id}`."
        )
    return str(found.experiment_id)


def _with_id(store: Store, wanted: str) -> Experiment:
    try:
        return store.client.get_experiment(wanted)
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
    source = f", which {_ID_VARIABLE} names" if os.environ.get(_ID_VARIABLE) == wanted else ""
    raise TrackingError(
        f"The MLflow store {masked(store.uri)} has no experiment with the id {wanted!r}{source}. "
        "Give an id that `mlflow experiments search` lists, or a name, which is created if need be."
    )


def _named(store: Store, name: str) -> Experiment:
    client = store.client
    if is_databricks(store.uri) and not name.startswith("/"):
        if name == DEFAULT_EXPERIMENT and (own := notebook_experiment()):
            return _with_id(store, own)
        raise TrackingError(
            f"On Databricks an experiment is named by its path in the workspace, and {name!r} is "
            f"none. Give one such as /Users/<your login>/{name} as the experiment, or set "
            "MLFLOW_EXPERIMENT_NAME to it."
        )
    if found := client.get_experiment_by_name(name):
        return found
    # By default artifacts would follow the working directory, not the database.
    location = (store.path.parent / "artifacts").as_uri() if store.path else None
    try:
        return client.get_experiment(client.create_experiment(name, location))
    except MlflowException:
        if found := client.get_experiment_by_name(name):  # another worker was first
            return found
        raise
