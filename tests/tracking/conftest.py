import os
import shutil

import mlflow
import pytest

from optuna_de import autolog
from optuna_de.tracking.store import open_stores
from optuna_de.tracking.write_queue import WriteQueue
from tests.tracking.servers import Gateway, Server


@pytest.fixture(autouse=True)
def _clean_globals():
    yield
    autolog(disable=True)
    mlflow.set_tracking_uri(None)
    os.environ.pop("MLFLOW_EXPERIMENT_ID", None)
    while open_stores:
        for queue in open_stores.popitem()[1].queues:
            queue.clear()


@pytest.fixture
def impatient(monkeypatch):
    """Shortens the wait for a store that will not come back."""
    monkeypatch.setattr(WriteQueue, "timeout", 0.4)


@pytest.fixture(scope="session")
def server(empty_store, tmp_path_factory):
    running = Server(shutil.copy(empty_store, tmp_path_factory.mktemp("server")))
    try:
        running.start()
        yield running
    finally:
        running.stop()


@pytest.fixture
def gateway(server, monkeypatch):
    monkeypatch.setattr(WriteQueue, "timeout", 60.0)  # whatever else the machine is doing
    with Gateway(server.uri) as proxy:
        yield proxy
