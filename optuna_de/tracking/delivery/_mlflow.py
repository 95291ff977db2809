"""What differs between the versions of MLflow from 2.22 on, and the private parts that we use."""

from __future__ import annotations

import inspect
import logging
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any

import mlflow
import sqlalchemy
from mlflow import MlflowClient
from mlflow.entities import RunStatus
from mlflow.environment_variables import MLFLOW_HTTP_REQUEST_MAX_RETRIES as _RETRIES
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.store.artifact.http_artifact_repo import HttpArtifactRepository
from mlflow.store.artifact.mlflow_artifacts_repo import MlflowArtifactsRepository
from mlflow.tracking.context.registry import resolve_tags
from mlflow.tracking.default_experiment.registry import get_experiment_id
from mlflow.utils.credentials import get_default_host_creds
from mlflow.utils.rest_utils import http_request
from mlflow.utils.uri import add_databricks_profile_info_to_artifact_uri

_VERSION = tuple(map(int, mlflow.__version__.split(".")[:2]))
_is_ours = ContextVar("is_ours", default=False)

# MLflow's clients take their retries from the environment alone, which the user's calls share.
_users_retries: Callable[[], int] = _RETRIES.get
_RETRIES.get = lambda: 0 if _is_ours.get() else _users_retries()  # type: ignore[method-assign]
logging.getLogger("mlflow.store.db.utils").addFilter(lambda record: not _is_ours.get())


@contextmanager
def single_try() -> Iterator[None]:
    """MLflow would sleep for minutes in retries of its own, and log a traceback for each try."""
    token = _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.reset(token)


def make_folder(folder: Path) -> None:
    """MLflow 2 gives its own default store the default experiment only if it makes the folder."""
    if _VERSION < (3, 7) and folder.name == "mlruns" and not folder.exists():
        with suppress(Exception):  # another process is at it, or `mkdir` meets the same fault
            MlflowClient(folder.as_uri())
    folder.mkdir(parents=True, exist_ok=True)


def create_database(uri: str) -> None:
    """MLflow 2 would take over this process's logging as it makes the tables."""
    if _VERSION >= (3, 7):
        MlflowClient(uri)
    else:
        program = "import sys, mlflow; mlflow.MlflowClient(sys.argv[1])"
        subprocess.run([sys.executable, "-c", program, uri], capture_output=True, check=True)


def load_database_support() -> str | None:
    """Imports it, which takes seconds. Returns the reason if it does not suit this SQLAlchemy."""
    try:
        import_module("mlflow.store.tracking.sqlalchemy_store")
    except ImportError as error:  # pip installs MLflow 2 with SQLAlchemy 2.1 and does not complain
        if (error.name or "").startswith("sqlalchemy"):
            return (
                f"MLflow {mlflow.__version__} cannot use SQLAlchemy {sqlalchemy.__version__}: "
                "upgrade MLflow, or run `pip install 'sqlalchemy<2.1'`."
            )
    return None


def can_save_with_skops() -> bool:
    return "skops" in import_module("mlflow.sklearn").SUPPORTED_SERIALIZATION_FORMATS


def end_run(client: Any, run_id: str, status: str, end_ms: int) -> None:
    """`set_terminated` would print the tracking URI, with its password."""
    store = client._tracking_client.store
    store.update_run_info(run_id, RunStatus.from_string(status), end_ms, None)


def files_of(client: MlflowClient, run_id: str) -> Any:
    """The run's artifact repository. MLflow 2 would take a server's from the global URI."""
    uri, location = client.tracking_uri, client.get_run(run_id).info.artifact_uri
    location = add_databricks_profile_info_to_artifact_uri(location, uri)
    if "tracking_uri" in inspect.signature(get_artifact_repository).parameters:
        return get_artifact_repository(location, tracking_uri=uri)
    if location.startswith("mlflow-artifacts:"):
        return HttpArtifactRepository(MlflowArtifactsRepository.resolve_uri(location, uri))
    return get_artifact_repository(location)


def download_file(client: MlflowClient, run_id: str, name: str, target: Path) -> None:
    """`download_artifacts` would use other threads, where MLflow's own retries are on."""
    files_of(client, run_id)._download_file(name, str(target))


def is_healthy(uri: str, seconds: float) -> bool:
    """Asks a server once, with the user's login and certificates."""
    try:
        login = get_default_host_creds(uri)
        return bool(http_request(login, "/health", "GET", max_retries=0, timeout=seconds).ok)
    except MlflowException:
        return False


def context_tags() -> dict[str, str]:
    """The user, source and commit, as `mlflow.start_run` tags them."""
    return dict(resolve_tags())


def notebook_experiment() -> str | None:
    """The id of the Databricks notebook's own experiment, if we run in one."""
    found = str(get_experiment_id())
    return None if found == "0" else found
