"""`optuna-de ui`."""

from __future__ import annotations

import errno
import http.client
import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import webbrowser
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO

import click

from optuna_de._support.platforms import end_with_children
from optuna_de.cli.shared import tracking_uri_option

_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # to listen on, but not to connect to
_SHUTDOWN_SECONDS = 10


@click.command()
@tracking_uri_option
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option("--port", type=click.IntRange(1, 65535), default=5000)
@click.option("--no-browser", is_flag=True, help="Only print the link.")
def ui(tracking_uri: str | None, host: str, port: int, no_browser: bool) -> None:
    """Open the MLflow UI on the runs of the latest experiment."""
    from optuna_de._support.credentials import redact
    from optuna_de.tracking.links import LOCAL_UI, runs_link
    from optuna_de.tracking.uris import has_own_ui, resolve_uri, sqlite_path

    uri = resolve_uri(tracking_uri)
    if has_own_ui(uri):
        click.echo("The store is a server, which has its own UI.", err=True)
        # The browser may have a login that we lack.
        _show(runs_link(uri, _latest_experiment(uri, must_open=False)), no_browser)
        return
    if (path := sqlite_path(uri)) and not path.is_file():
        raise ValueError(f"There is no store at {path}: track a run first, or pass --tracking-uri.")
    _check_port(host, port)
    click.echo("Starting the MLflow UI (Ctrl-C stops it).", err=True)
    # MLflow would try a database that is down for over a minute. A file may only be read-only.
    experiment_id = _latest_experiment(uri, must_open=path is None)
    with tempfile.TemporaryFile() as log, _server(uri, host, port, log) as server:
        host = _LOOPBACK_FOR.get(host, host)
        while server.poll() is None and not _answers(host, port):
            time.sleep(0.2)
        if server.poll() is None:
            address = f"[{host}]" if ":" in host else host
            if (origin := f"http://{address}:{port}") != LOCAL_UI:
                click.echo(f"In other commands' links, put {origin} for {LOCAL_UI}.", err=True)
            _show(runs_link(origin, experiment_id), no_browser)
        if server.wait():
            log.seek(0)
            last_lines = log.read().decode(errors="replace").strip().splitlines()[-3:]
            raise ValueError(f"The MLflow server stopped: {redact(' '.join(last_lines), uri)}")


def _check_port(host: str, port: int) -> None:
    try:
        socket.create_server((host, port), family=socket.getaddrinfo(host, port)[0][0]).close()
    except OSError as error:
        advice = "change --host or --port"
        if error.errno == errno.EADDRINUSE:
            advice = "if that is this store's UI, it has the new runs too; otherwise change --port"
            if sys.platform == "darwin" and port == 5000:
                advice += ", since AirPlay Receiver may have this one"
        reason = str(error.strerror).partition(" (while")[0]
        raise ValueError(f"Cannot listen on {host}:{port} ({reason}): {advice}.") from None


def _latest_experiment(uri: str, *, must_open: bool) -> str | None:
    """`None` if the store has no run, or does not say. What was kept for it is sent first."""
    from optuna_de.tracking.delivery.sender import sender_to
    from optuna_de.tracking.delivery.store import store_at
    from optuna_de.tracking.links import latest_experiment

    store, found = store_at(uri), []
    try:
        store.check()
        sender_to(store).finish()
        store.check(lambda: found.append(latest_experiment(store.client)))
    except ValueError:
        if must_open:
            raise
    return found[0] if found else None


@contextmanager
def _server(uri: str, host: str, port: int, log: IO[bytes]) -> Iterator[subprocess.Popen[bytes]]:
    # Browsing runs needs neither several workers nor MLflow's background jobs.
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ}
    environment["MLFLOW_BACKEND_STORE_URI"] = uri  # every user can read a command line
    # MLflow 2 serves through Gunicorn, and passes no signal on to it.
    folder = tempfile.TemporaryDirectory()
    pid_file = Path(folder.name, "pid")
    environment["GUNICORN_CMD_ARGS"] = shlex.join(["--pid", str(pid_file)])
    command = [sys.executable, "-m", "mlflow", "server", "--host", host, "--port", str(port)]
    server = subprocess.Popen([*command, "--workers", "1"], env=environment, stdout=log, stderr=log)
    # By default this signal would end us at once, and leave the server running.
    before = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield server
    finally:
        signal.signal(signal.SIGTERM, before)
        try:
            os.kill(int(pid_file.read_text()), signal.SIGTERM)
        except (OSError, ValueError):
            end_with_children(server)
        try:
            server.wait(_SHUTDOWN_SECONDS)
        except subprocess.TimeoutExpired:
            server.kill()
        folder.cleanup()


def _answers(host: str, port: int) -> bool:
    """Asks directly, since a configured proxy cannot reach this machine's loopback."""
    with closing(http.client.HTTPConnection(host, port, timeout=2)) as connection:
        try:
            connection.request("GET", "/health")
            return connection.getresponse().status == 200  # AirPlay, on macOS's port 5000, says 403
        except (OSError, http.client.HTTPException):
            return False


def _show(link: str, no_browser: bool) -> None:
    click.echo(link)
    # With no screen, `webbrowser` would start a text browser in this terminal.
    has_screen = sys.platform != "linux" or any(
        os.environ.get(name) for name in ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")
    )
    if has_screen and not no_browser:
        opening = threading.Thread(target=webbrowser.open, args=[link], daemon=True)
        opening.start()
        opening.join(5)  # some browsers return only once they are closed
