import os
import shutil

import mlflow
import pytest

from optuna_de import autolog
from optuna_de.tracking.content import report
from optuna_de.tracking.delivery import sender
from optuna_de.tracking.delivery.store import Store
from tests.tracking.servers import Gateway, Server, end_program


@pytest.fixture(autouse=True)
def _clean_globals():
    yield
    autolog(disable=True)
    mlflow.set_tracking_uri(None)
    os.environ.pop("MLFLOW_EXPERIMENT_ID", None)
    end_program()


@pytest.fixture(autouse=True)
def _without_pictures(request, monkeypatch):
    """Drawing takes most of a short run's time, so a test asks for it with `drawing`."""
    if "drawing" not in request.fixturenames:
        monkeypatch.setattr(report, "find_spec", lambda name: None)


@pytest.fixture
def drawing():
    pass


@pytest.fixture
def impatient(_patient, monkeypatch):
    """Shortens the wait for a store that will not come back."""
    monkeypatch.setattr(Store, "timeout", 0.4)
    monkeypatch.setattr(sender, "_SHORTEST_PAUSE", 0.02)
    monkeypatch.setattr(sender, "_LONGEST_PAUSE", 0.2)


@pytest.fixture(scope="session")
def server(empty_store, tmp_path_factory):
    running = Server(shutil.copy(empty_store, tmp_path_factory.mktemp("server")))
    try:
        running.start()
        yield running
    finally:
        running.stop()


@pytest.fixture
def gateway(server):
    with Gateway(server.uri) as proxy:
        yield proxy
