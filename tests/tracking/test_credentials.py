import base64
import pickle
import socket
import traceback
from contextlib import ExitStack

import optuna
import pytest
from click.testing import CliRunner

from optuna_de import MLflowTracker, log_study, minimize
from optuna_de._support.credentials import masked, redact, without_credentials
from optuna_de.cli import main
from optuna_de.search.storage import open_storage
from optuna_de.tracking.store import open_stores
from tests.helpers import sphere


@pytest.mark.parametrize(
    ("uri", "shown", "bare"),
    [
        ("http://me:pw@h:5000/a", "http://me:***@h:5000/a", "http://h:5000/a"),
        ("http://me:p@w@h", "http://me:***@h", "http://h"),
        ("mysql://me:p@w/#?@h", "mysql://me:***@h", "mysql://me@h"),
        ("https://token@a.example", "https://***@a.example", "https://a.example"),
        ("http://:pw@a.example/u/b@c", "http://***@a.example/u/b@c", "http://a.example/u/b@c"),
        ("http://h/?access_token=a@b&x=1", "http://h/?access_token=***&x=1", "http://h/?x=1"),
        ("mysql://me:12/w@h/db", "mysql://me:***@h/db", "mysql://me@h/db"),
        ("mysql://me@corp:pw@h/db", "mysql://me@corp:***@h/db", "mysql://me@corp@h/db"),
        ("mysql://h/db?a=1&PassWD=p;w", "mysql://h/db?a=1&PassWD=***", "mysql://h/db?a=1"),
        ("mssql:///?odbc_connect=PWD%3Dpw", "mssql:///?odbc_connect=***", "mssql:///"),
    ],
)
def test_credentials_wherever_they_stand(uri, shown, bare):
    assert (masked(uri), without_credentials(uri)) == (shown, bare)
    assert redact(f"Model(storage='{uri}', k=2)") == f"Model(storage='{shown}', k=2)"


@pytest.mark.parametrize(
    "uri",
    ["sqlite:///C:/a@b.db", "https://a.example:80/u/b@c", "abfss://box@a.example/x", "databricks"],
)
def test_a_uri_without_credentials_is_left_alone(uri):
    assert masked(uri) == without_credentials(uri) == redact(uri) == uri


def test_an_at_sign_in_a_path_never_changes_the_host():
    assert (
        without_credentials("http://me:pw@hub:80/user/a@b.example")
        == "http://hub:80/user/a@b.example"
    )


def test_a_value_that_is_a_uri_can_have_any_password():
    assert redact('mysql://me:a "b@h/db') == "mysql://me:***@h/db"


@pytest.mark.parametrize(
    "form",
    [
        "http://me:pa@SECRET@{}",
        "http://{}/?user=me&password=SECRET",
        "postgresql+psycopg2://me:SECRET@{}/db",
        "unknown://me:my SECRET@{}",
    ],
)
def test_a_refusal_shows_no_password(form, impatient, capfd):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        uri = form.format(f"127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(ValueError, match="Cannot use") as caught:
            MLflowTracker(tracking_uri=uri)
    assert "SECRET" not in "".join([*traceback.format_exception(caught.value), *capfd.readouterr()])


@pytest.mark.parametrize("means", ["uri", "password", None])
def test_a_restored_tracker_logs_in_from_the_environment(gateway, means, monkeypatch, capfd):
    login = f"Basic {base64.b64encode(b'me:SECRET').decode()}"
    gateway.before = lambda request: None if request.headers["Authorization"] == login else 401
    uri = gateway.uri.replace("://", "://me:SECRET@")
    saved = pickle.dumps(MLflowTracker(tracking_uri=uri, tags={"source": uri}))
    assert b"SECRET" not in saved

    open_stores.clear()  # as in another process
    tracker = pickle.loads(saved)
    if means is None:
        with pytest.warns(RuntimeWarning, match="401"):
            minimize(sphere, [(-1, 1)], max_evals=50, callbacks=[tracker])
        return
    variables = {"URI": uri} if means == "uri" else {"USERNAME": "me", "PASSWORD": "SECRET"}
    for name, value in variables.items():
        monkeypatch.setenv(f"MLFLOW_TRACKING_{name}", value)
    minimize(sphere, [(-1, 1)], max_evals=50, callbacks=[tracker])
    assert tracker.run_id
    assert "SECRET" not in "".join(capfd.readouterr())


def test_a_run_holds_no_password(store):
    url = "postgresql://me:SECRET@db.example/x"
    study = optuna.create_study(study_name=url)
    study.optimize(lambda trial: len(trial.suggest_categorical("source", [url])), 1)
    log_study(study, trial_runs=True, tags={"storage": url})
    files = [path for path in store.path.parent.rglob("*") if path.is_file()]
    assert any(b"me:***@db.example" in path.read_bytes() for path in files)
    assert not any(b"SECRET" in path.read_bytes() for path in files)


def test_a_storage_that_cannot_be_opened_shows_no_password():
    with pytest.raises(ValueError, match="Cannot open storage") as caught:
        ExitStack().enter_context(open_storage("postgresql://me:SECRET"))  # read as a port
    assert "SECRET" not in str(caught.value)


def test_the_ui_refuses_a_database_that_is_down_and_shows_no_password(impatient):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    uri = f"postgresql+psycopg2://me:SECRET@127.0.0.1:{port}/x"
    result = CliRunner().invoke(main, f"ui --port {port} --tracking-uri {uri}")
    assert "Cannot use the MLflow store" in result.output
    assert "SECRET" not in result.output
