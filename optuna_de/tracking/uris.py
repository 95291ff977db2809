"""Which store a tracking URI means."""

from __future__ import annotations

import os
from pathlib import Path

import mlflow
from sqlalchemy import make_url
from sqlalchemy.exc import ArgumentError

from optuna_de._support.credentials import without_credentials

DEFAULT_URI = "sqlite:///mlruns/mlflow.db"


def resolve_uri(tracking_uri: str | None) -> str:
    """The given store, else the one the user has configured or is using, else the default."""
    in_use = mlflow.active_run() or os.environ.get("MLFLOW_EXPERIMENT_ID")
    is_configured = mlflow.is_tracking_uri_set() or in_use
    uri = str(tracking_uri or (mlflow.get_tracking_uri() if is_configured else DEFAULT_URI))
    path = sqlite_path(uri)
    if path is None:
        return uri
    # An absolute path stays right when the working directory changes.
    url = make_url(uri).set(database=path.resolve().as_posix())
    readable = f"{url.drivername}:///{url.database}"
    for spelling in (readable, url.render_as_string()):
        if make_url(spelling) == url:
            return spelling
    raise ValueError(f"SQLAlchemy 2.0 cannot open {url.database}: choose a path with no '?'.")


def sqlite_path(uri: str) -> Path | None:
    """The file that SQLAlchemy would open, if `uri` names one."""
    try:
        url = make_url(uri)
    except (ArgumentError, ValueError):
        return None
    if url.get_backend_name() != "sqlite" or url.host or url.username or "uri" in url.query:
        return None
    return Path(url.database) if url.database and url.database != ":memory:" else None


def is_server(uri: str) -> bool:
    return uri.lower().startswith(("http://", "https://"))


def is_databricks(uri: str) -> bool:
    return uri.partition(":")[0] == "databricks"


def has_own_ui(uri: str) -> bool:
    return is_server(uri) or is_databricks(uri)


def address(uri: str) -> str:
    """Equal for two URIs of one store, whoever logs in."""
    return without_credentials(uri, keep_user=False).rstrip("/")
