import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import requests

from optuna_de import MLflowTracker, minimize
from optuna_de.tracking.delivery.store import Store
from tests.cli.test_commands import MAIN, invoke
from tests.helpers import start_python, wait_until


def test_a_busy_port_may_be_the_ui_itself(store):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refusal = invoke(f"ui --port {taken.getsockname()[1]}", exit_code=1).stderr
    assert "if that is this store's UI, it has the new runs too" in refusal


@pytest.mark.quick
@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc, and its browser is a script.")
def test_the_ui_opens_the_latest_experiment_once_it_answers(store, monkeypatch):
    ids = [store.client.create_experiment(name) for name in ("a", "b", "c")]
    for experiment, start in zip(ids, (1, 3, 2), strict=True):
        store.client.create_run(experiment, start_time=start)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    browser = Path("browser").absolute()
    browser.write_text('#!/bin/sh\necho "$1" > draft && mv draft opened\n')
    browser.chmod(0o755)
    monkeypatch.setenv("BROWSER", os.fspath(browser))
    monkeypatch.setattr(Store, "timeout", 60.0)  # whatever else the machine is doing

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    code = f"from {Store.__module__} import Store; Store.timeout = 60\n{MAIN}"
    process = start_python(code, "ui", "--port", port, "--tracking-uri", store.uri, **pipes)
    try:
        link, home = process.stdout.readline(), f"http://127.0.0.1:{port}"
        assert link == f"{home}/#/experiments/{ids[1]}/runs?workflowType=machine_learning\n"
        assert requests.get(home).ok
        store.client.create_experiment("served", "mlflow-artifacts:/served")
        tracker = MLflowTracker("served", tracking_uri=home)
        minimize(sum, [(0, 1)], max_evals=50, callbacks=[tracker])
        assert list(Path("mlartifacts").rglob("best_params.json"))
        wait_until(Path("opened").exists)
        assert Path("opened").read_text() == link
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        command = Path(f"/proc/{children[0]}/cmdline").read_text()
        assert "mlflow" in command
        assert "mlflow.db" not in command  # a store's address can hold a password
    finally:
        process.terminate()
        rest, notes = process.communicate(timeout=60)
    assert not rest
    assert notes.splitlines() == [
        "Starting the MLflow UI (Ctrl-C stops it).",
        f"In other commands' links, put {home} for http://127.0.0.1:5000.",
    ]
    with pytest.raises(requests.ConnectionError):
        requests.get(home)
