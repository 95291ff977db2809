"""S3, Databricks and a gateway, as mocks on loopback that answer as those services do."""

import getpass
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from click.testing import CliRunner
from mlflow.utils import databricks_utils

from optuna_de import MLflowTracker, minimize
from optuna_de.cli import main
from tests.helpers import ROOT, run_python, sphere

RUN_ID = "a" * 32


class Mock(ThreadingHTTPServer):
    """Answers with the status and the JSON that `reply` gives for a path."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.uri, self.paths = f"http://127.0.0.1:{self.server_port}", []
        self.reply = lambda path: (200, None)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.paths.append(self.path)
        status, reply = self.server.reply(self.path)
        content = b"" if reply is None else json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_PUT = do_GET

    def log_message(self, *args):
        pass


@pytest.fixture
def mock(monkeypatch, tmp_path):
    """No client finds a real account, or asks a cloud's metadata service for one."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "DATABRICKS_"))]:
        monkeypatch.delenv(name)
    with Mock() as server:
        variables = {
            **dict.fromkeys(["MLFLOW_S3_ENDPOINT_URL", "AWS_ENDPOINT_URL"], server.uri),
            **dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "mock"),
            **dict.fromkeys(["AWS_CONFIG_FILE", "DATABRICKS_CONFIG_FILE"], str(tmp_path / "none")),
            **dict.fromkeys(["NO_PROXY", "no_proxy"], "127.0.0.1"),
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "DATABRICKS_HOST": server.uri,
            "DATABRICKS_TOKEN": "mock",
            "DATABRICKS_AUTH_TYPE": "pat",
            "MLFLOW_ENABLE_DB_SDK": "false",
        }
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def workspace(mock, tmp_path):
    files = tmp_path.as_uri()
    experiment = {"experiment_id": "7", "lifecycle_stage": "active", "artifact_location": files}
    info = {"run_id": RUN_ID, "run_uuid": RUN_ID, "experiment_id": "7", "artifact_uri": files}
    mock.reply = lambda path: (200, {"experiment": experiment, "run": {"info": info}})
    return mock


def short_run(tracker):
    minimize(sphere, [(-1, 1)], max_evals=50, callbacks=[tracker])


@pytest.mark.quick
def test_files_reach_s3_when_the_program_ends_and_the_run_says_where_it_came_from(mock, store):
    store.client.create_experiment("optuna-de", "s3://bucket/runs")
    Path("train.py").write_text("""
import optuna, optuna_de
study = optuna.create_study(sampler=optuna_de.IMDESampler())
study.optimize(lambda t: t.suggest_float("x", 0, 1), 3, callbacks=[optuna_de.MLflowTracker()])
""")
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@b.example", "-c", "commit.gpgsign=false"]
    for command in ("init -q", "remote add origin https://me:SECRET@git.example/x.git"):
        subprocess.run([*git, *command.split()], check=True)
    subprocess.run([*git, "commit", "-q", "--allow-empty", "-m", "first"], check=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "train.py"], env=environment, check=True)

    names = sorted(path.rpartition("/")[2] for path in mock.paths)
    assert names == [
        "best_params.json",
        "overview.png",
        "recommended_params.json",
        "summary.html",
        "trials.json",
    ]
    run = store.only_run()
    assert (run.info.status, run.info.user_id) == ("FINISHED", getpass.getuser())
    source = {"mlflow.source.name": "train.py", "mlflow.source.git.commit": commit}
    assert run.data.tags.items() >= source.items()
    assert "SECRET" not in str(run.data.tags)


def test_a_run_in_a_thread_outlives_the_main_thread(store):
    run_python("""
import threading, optuna_de
begun = threading.Event()
def wait(record):
    begun.set()
    threading.main_thread().join()
callbacks = [optuna_de.MLflowTracker(), wait]
options = {"max_evals": 150, "callbacks": callbacks}
threading.Thread(target=optuna_de.minimize, args=[sum, [(0, 1)], "imde"], kwargs=options).start()
begun.wait()
""")
    run = store.only_run()
    assert (store.steps(run, "gini"), "best.x0" in run.data.tags) == ([50, 100, 150], True)


@pytest.mark.quick
def test_on_databricks_a_name_must_be_a_path_and_links_lead_to_the_workspace(workspace):
    with pytest.raises(ValueError, match="such as /Users/<your login>/optuna-de"):
        MLflowTracker(tracking_uri="databricks")
    short_run(tracker := MLflowTracker("/Users/me/x", tracking_uri="databricks"))
    assert tracker.link == f"{workspace.uri}/ml/experiments/7/runs/{RUN_ID}"
    printed = CliRunner().invoke(main, "ui --no-browser --tracking-uri databricks").stdout
    assert printed.endswith(f"{workspace.uri}/ml/experiments\n")


@pytest.mark.quick
def test_a_databricks_notebook_logs_to_its_own_experiment(workspace, monkeypatch):
    monkeypatch.setattr(databricks_utils, "is_in_databricks_notebook", lambda: True)
    monkeypatch.setattr(databricks_utils, "get_notebook_id", lambda: "7")
    monkeypatch.setattr(databricks_utils, "get_notebook_path", lambda: "/Users/me/notebook")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "databricks")
    usual, refusal = workspace.reply, (400, {"error_code": "INVALID_PARAMETER_VALUE"})
    workspace.reply = lambda path: refusal if "experiments/create" in path else usual(path)
    MLflowTracker()
    assert workspace.paths[-1].endswith("experiments/get?experiment_id=7")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("store_kind", "status", "reply"),
    [
        ("server", 403, {"message": "Forbidden"}),
        ("server", 401, {"error_code": "login_expired", "message": "Forbidden"}),
        ("server", 413, "Forbidden"),
        ("databricks", 403, {"message": "Forbidden"}),
        ("databricks with its SDK", 403, {"message": "Forbidden"}),
    ],
)
def test_a_refusal_is_not_tried_again(workspace, monkeypatch, store_kind, status, reply):
    monkeypatch.setenv("MLFLOW_ENABLE_DB_SDK", str("SDK" in store_kind))
    usual = workspace.reply
    workspace.reply = lambda path: (status, reply) if "runs/update" in path else usual(path)
    uri = workspace.uri if store_kind == "server" else "databricks"
    why = "" if "SDK" in store_kind else f".*({status}|Forbidden)"  # MLflow 2 garbles the SDK's
    with pytest.warns(RuntimeWarning, match=f"lacks the final status {why}"):
        short_run(MLflowTracker("/Users/me/x", tracking_uri=uri))
    assert sum("runs/update" in path for path in workspace.paths) == 1


def test_a_gateways_json_outage_is_no_refusal(workspace):
    usual, replies = workspace.reply, [(502, {"message": "Bad gateway"})]
    workspace.reply = lambda path: replies.pop() if replies and "create" in path else usual(path)
    short_run(tracker := MLflowTracker("/Users/me/x", tracking_uri=workspace.uri))
    assert (tracker.run_id, sum("runs/create" in path for path in workspace.paths)) == (RUN_ID, 2)
