"""`optuna-de ui`."""

from __future__ import annotations

import os
import socket
import sys

import click

from optuna_de.cli.shared import tracking_uri_option


@click.command()
@tracking_uri_option
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option("--port", type=click.IntRange(1, 65535), default=5000)
def ui(tracking_uri: str | None, host: str, port: int) -> None:
    """Open the MLflow UI on the store that runs are logged to."""
    from optuna_de.tracking.credentials import masked, without_credentials
    from optuna_de.tracking.uris import is_server, resolve_uri, sqlite_path

    uri = resolve_uri(tracking_uri)
    if is_server(uri):
        link = masked(without_credentials(uri))
        click.echo(f"The store is a server, which has its own UI: open {link}")
        return
    if (path := sqlite_path(uri)) and not path.is_file():
        raise ValueError(f"There is no store at {path}: track a run first, or pass --tracking-uri.")
    try:
        socket.create_server((host, port), family=socket.getaddrinfo(host, port)[0][0]).close()
    except OSError as error:
        raise ValueError(
            f"Cannot listen on {host}:{port} ({error.strerror}): change --port."
        ) from None
    click.echo(f"Starting the MLflow UI at http://{host}:{port} (Ctrl-C stops it).")
    click.echo('There, choose "Model training" at the top left, then an experiment and a run.')
    # Browsing runs needs neither several workers nor MLflow's background jobs.
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ}
    environment["MLFLOW_BACKEND_STORE_URI"] = uri  # every user can read a command line
    server = ["server", "--host", host, "--port", str(port), "--workers", "1"]
    # MLflow takes over this process, so signals reach it directly.
    os.execve(sys.executable, [sys.executable, "-m", "mlflow", *server], environment)
