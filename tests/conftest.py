import os

# Set before NumPy and MLflow load; the tests' subprocesses inherit them.
os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true",
    MLFLOW_MODEL_CATALOG_URI="",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)
for _name in ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_ID", "MLFLOW_EXPERIMENT_NAME"):
    os.environ.pop(_name, None)

import functools  # noqa: E402
import gc  # noqa: E402
import importlib.metadata  # noqa: E402
import shutil  # noqa: E402

import optuna  # noqa: E402
import pytest  # noqa: E402
import sqlalchemy  # noqa: E402
from hypothesis import settings  # noqa: E402

optuna.logging.set_verbosity(optuna.logging.ERROR)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Each saved model asks for this, which lists every installed file. No test installs anything.
importlib.metadata.packages_distributions = functools.cache(
    importlib.metadata.packages_distributions
)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that the libraries have loaded


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))  # where unsent runs are kept
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _patient(request, monkeypatch):
    """No test that expects an MLflow store to answer depends on the machine's speed."""
    if "store" in request.fixturenames or request.path.parent.name == "tracking":
        monkeypatch.setattr("optuna_de.tracking.delivery.store.Store.timeout", 60.0)


_engines = set()
sqlalchemy.event.listen(sqlalchemy.Engine, "engine_connect", lambda link: _engines.add(link.engine))


@pytest.fixture(autouse=True)
def _close_databases():
    """Optuna leaves them open, and from Python 3.13 on that warns in whichever test comes next."""
    yield
    while _engines:
        _engines.pop().dispose()


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    from mlflow import MlflowClient

    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    MlflowClient(f"sqlite:///{path}")
    return path


@pytest.fixture
def store(empty_store, tmp_path):
    """The default store, copied into place because creating one takes seconds."""
    from tests.helpers import StoreReader

    (tmp_path / "mlruns").mkdir()
    shutil.copy(empty_store, tmp_path / "mlruns" / "mlflow.db")
    return StoreReader(tmp_path / "mlruns" / "mlflow.db")


@pytest.fixture(scope="session")
def dask_client():
    import dask
    from distributed import Client

    # The cluster idles through most tests, and its monitors would take a share of a core.
    monitors = {
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.system-monitor.interval": "1h",
        "distributed.admin.tick.interval": "1s",
        "distributed.worker.profile.enabled": False,
    }
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set(monitors),
        Client(host="127.0.0.1", set_as_default=False, memory_limit=None, **options) as client,
    ):
        yield client
