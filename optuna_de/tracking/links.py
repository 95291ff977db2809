"""Addresses in the MLflow UI."""

from __future__ import annotations

from mlflow import MlflowClient
from mlflow.utils import databricks_utils

from optuna_de._support.credentials import without_credentials
from optuna_de.tracking.uris import is_databricks, is_server

LOCAL_UI = "http://127.0.0.1:5000"
# Without this the UI opens in its GenAI mode, where our experiments look empty.
_TRAINING_MODE = "workflowType=machine_learning"


def ui_of(tracking_uri: str) -> str:
    """A server or a workspace has its own UI. Any other has the one that `optuna-de ui` starts."""
    if is_databricks(tracking_uri):
        return _workspace_address(tracking_uri)
    if not is_server(tracking_uri):
        return LOCAL_UI
    return without_credentials(tracking_uri, keep_user=False).partition("?")[0].rstrip("/")


def _workspace_address(uri: str) -> str:
    """Inside Databricks, the host that serves requests is not the one that people visit."""
    host = databricks_utils.get_workspace_url()
    return str(host or databricks_utils.get_databricks_host_creds(uri).host).rstrip("/")


def runs_link(tracking_uri: str, experiment_id: str | None) -> str:
    ui = ui_of(tracking_uri)
    if is_databricks(tracking_uri):
        return f"{ui}/ml/experiments/{experiment_id or ''}".rstrip("/")
    page = "experiments" if experiment_id is None else f"experiments/{experiment_id}/runs"
    return f"{ui}/#/{page}?{_TRAINING_MODE}"


def run_link(tracking_uri: str, experiment_id: str, run_id: str, artifact: str | None) -> str:
    """The run's `artifact`, or else its curves."""
    runs = runs_link(tracking_uri, experiment_id)
    if is_databricks(tracking_uri):
        return f"{runs}/runs/{run_id}"
    tab = f"artifacts/{artifact}" if artifact else "model-metrics"
    return f"{runs.partition('?')[0]}/{run_id}/{tab}?{_TRAINING_MODE}"


def view_link(tracking_uri: str, experiment_id: str, key: str) -> str:
    """A saved view, without the host, since a local store's UI may run on any port."""
    runs = runs_link(tracking_uri, experiment_id)
    if is_databricks(tracking_uri):
        return runs
    return f"{runs[runs.index('#') :]}&compareRunsMode=CHART&viewStateShareKey={key}"


def latest_experiment(client: MlflowClient) -> str | None:
    """The id of the experiment in which a run last started."""
    ids = [experiment.experiment_id for experiment in client.search_experiments()]
    runs = ids and client.search_runs(ids, max_results=1, order_by=["attributes.start_time DESC"])
    return str(runs[0].info.experiment_id) if runs else None
