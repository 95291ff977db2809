"""Stores that hang or refuse. Outages and kills are in test_state_machine.py."""

import json
import os
import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import mlflow
import optuna
import pytest
from click.testing import CliRunner
from sklearn.datasets import load_iris
from sklearn.linear_model import RidgeClassifier

from optuna_de import DESearchCV, MLflowTracker, autolog, minimize, tracked_studies
from optuna_de.cli import main
from optuna_de.tracking.delivery.store import Store
from tests.helpers import sphere, wait_until
from tests.samplers.objectives import bowl
from tests.tracking.servers import end_program

BOX = [(-5, 5)] * 2
X, Y = load_iris(return_X_y=True)
STEPS = [50, 100, 150, 200]


def short_run(*callbacks):
    return minimize(sphere, BOX, "imde", max_evals=200, callbacks=callbacks)


def short_search(tracker, estimator=RidgeClassifier):
    return DESearchCV(estimator(), {"alpha": [0.1, 1]}, cv=2, tracker=tracker).fit(X, Y)


def catch_up():
    """Nothing stays on disk once the store has it all."""
    wait_until(lambda: not any("run.json" in files for _, _, files in os.walk(".")))


@pytest.fixture
def tracker_behind(gateway, request):
    """A tracker that is impatient only once it is made, which depends on the machine's speed."""

    def make(experiment, **options):
        tracker = MLflowTracker(experiment, tracking_uri=gateway.uri, **options)
        request.getfixturevalue("impatient")
        return tracker

    return make


def test_a_store_that_hangs_does_not_hold_the_caller(server, gateway, tracker_behind):
    tracker, released = tracker_behind("hung"), threading.Event()
    gateway.before = lambda request: released.wait() and None
    try:
        with pytest.warns(RuntimeWarning, match="slow, locked or silent"):
            short_run(tracker)
        assert tracker.run_id is None
        assert MLflowTracker(tracking_uri=gateway.uri).run_id is None  # a known store may be busy
    finally:
        released.set()
    catch_up()
    (run,) = server.runs("hung")
    assert (run.info.status, server.store.steps(run, "gini")) == ("FINISHED", STEPS)


def test_the_users_own_requests_keep_mlflows_retries(gateway):
    MLflowTracker(tracking_uri=gateway.uri)
    statuses = [503]
    gateway.before = lambda request: statuses.pop() if statuses else None
    assert mlflow.MlflowClient(gateway.uri).search_experiments()


def test_a_locked_database_does_not_hold_the_caller(store, impatient):
    autolog()
    with closing(sqlite3.connect(store.path)) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        with pytest.warns(RuntimeWarning, match="kept in"):
            short_run()
        MLflowTracker()
    catch_up()
    assert store.steps(store.only_run(), "gini") == STEPS


def test_a_write_that_keeps_failing_blocks_no_other(server, gateway, tracker_behind):
    tracker = tracker_behind("no files", log_model=True)
    gateway.before = lambda request: 500 if request.command == "PUT" else None
    with pytest.warns(RuntimeWarning, match="kept in"):
        search = short_search(tracker)
    assert (mlflow.pyfunc.load_model(tracker.model_uri).predict(X) == search.predict(X)).all()
    wait_until(lambda: [run.info.status for run in server.runs("no files")] == ["FINISHED"])
    assert "best.alpha" in server.runs("no files")[0].data.tags
    kept = Path(tracker.model_uri).with_name("best_params.json")
    assert json.loads(kept.read_text()) == search.best_params_


def test_an_upload_that_hangs_blocks_no_later_run(server, gateway, tracker_behind):
    tracker, released = tracker_behind("hung files"), threading.Event()
    gateway.before = lambda request: released.wait() and None if request.command == "PUT" else None
    try:
        for _ in range(2):
            with pytest.warns(RuntimeWarning, match="kept in"):
                short_run(tracker)
        wait_until(lambda: [r.info.status for r in server.runs("hung files")] == ["FINISHED"] * 2)
    finally:
        released.set()
    catch_up()
    for run in server.runs("hung files"):
        assert len(list(server.store.path.parent.rglob(f"{run.info.run_id}/*/*.json"))) == 1


def test_a_slow_store_does_not_hold_the_optimization(server, gateway, tracker_behind):
    tracker, is_fast = tracker_behind("slow"), threading.Event()
    gateway.before = lambda request: is_fast.wait(0.6) and None
    with pytest.warns(RuntimeWarning, match="slow"):
        short_run(tracker)
    is_fast.set()
    catch_up()
    assert [run.info.status for run in server.runs("slow")] == ["FINISHED"]


def test_a_healthy_server_whose_first_query_is_slow_gets_its_runs(server, gateway, monkeypatch):
    released = threading.Event()
    gateway.before = lambda request: 200 if request.path == "/health" else released.wait() and None
    try:
        with monkeypatch.context() as patch:
            patch.setattr(Store, "timeout", 1.0)
            tracker = MLflowTracker("busy", tracking_uri=gateway.uri)
    finally:
        released.set()
    short_run(tracker)
    wait_until(lambda: [run.info.status for run in server.runs("busy")] == ["FINISHED"])


def test_a_read_only_database_is_not_waited_for(store):
    tracker = MLflowTracker(
        experiment_id=0, tracking_uri=f"sqlite:///file:{store.path}?mode=ro&uri=true"
    )
    with pytest.warns(RuntimeWarning, match="lacks the run itself.*readonly database"):
        short_run(tracker)


def test_a_store_whose_creation_is_cut_short_is_left_empty(monkeypatch):
    def stop_halfway(engine):
        raise RuntimeError("killed")

    monkeypatch.setattr("mlflow.store.db.utils._upgrade_db", stop_halfway)
    with pytest.raises(ValueError, match="killed"):
        MLflowTracker()
    assert Path("mlruns/mlflow.db").read_bytes() == b""


def test_a_nested_run_ends_even_if_its_params_are_refused(server, gateway):
    gateway.before = lambda request: (
        400 if b'"x0"' in request.body and request.command == "POST" else None
    )
    tracker = MLflowTracker("refused", tracking_uri=gateway.uri, trial_runs=True)
    with pytest.warns(RuntimeWarning, match="lacks part of the nested run 'trial 0'"), tracker:
        optuna.create_study().optimize(bowl, 1, callbacks=[tracker])
    (child,) = server.store.children(tracker.run_id)
    assert (child.info.status, child.data.params) == ("FINISHED", {})


def test_a_model_that_cannot_be_saved_costs_only_itself(store):
    class Locked(RidgeClassifier):
        def fit(self, X, y):
            self.lock_ = threading.Lock()
            return super().fit(X, y)

    tracker = MLflowTracker(log_model=True)
    with pytest.warns(RuntimeWarning, match="lacks the model, which cannot be saved"):
        short_search(tracker, Locked)
    run = store.only_run()
    assert (run.info.status, "best.alpha" in run.data.tags) == ("FINISHED", True)
    assert tracker.model_uri is None


def test_tune_refuses_an_unknown_experiment_before_any_fit(store, monkeypatch):
    monkeypatch.delattr("optuna_de.tables.tune.TableTask.untuned_scores")
    outcome = CliRunner().invoke(main, "tune iris --experiment-id 999")
    assert "no experiment with the id '999'" in outcome.output


def test_tune_keeps_its_model_in_an_experiment_made_through_the_ui(store):
    wanted = store.client.create_experiment("clicked", "mlflow-artifacts:/1")
    command = f"tune iris --model logistic --trials 2 --folds 2 --json --experiment-id {wanted}"
    with pytest.warns(RuntimeWarning, match="created through an MLflow server"):
        outcome = json.loads(CliRunner().invoke(main, command, catch_exceptions=False).stdout)
    rows = load_iris(as_frame=True).data
    assert len(mlflow.pyfunc.load_model(outcome["model_uri"]).predict(rows)) == 150
    run = store.only_run()
    assert (run.info.experiment_id, run.info.status) == (wanted, "FINISHED")


def test_a_run_that_is_deleted_halfway(store):
    tracker = MLflowTracker()

    def delete(record):
        if record["generation"] == 0:
            store.client.delete_run(tracker.run_id)

    with pytest.warns(RuntimeWarning, match="lacks .*deleted"):
        assert short_run(tracker, delete).nfev == 200


@pytest.mark.quick
def test_what_format_1_kept_on_disk_goes_out(store):
    shutil.copytree(Path(__file__).with_name("unsent_v1"), "mlruns/unsent/mlflow.db/entry")
    (study,) = tracked_studies("kept")
    assert [trial.values for trial in study.trials] == [[i, 9 - i] for i in range(10)]
    (parent,) = [run for run in store.runs() if "direction" in run.data.params]
    assert (parent.info.status, parent.data.tags["team"]) == ("FINISHED", "a")
    assert parent.data.metrics["hypervolume"] == pytest.approx(53.01)
    assert [run.info.run_name for run in store.children(parent.info.run_id)] == ["trial 0"]
    assert not Path("mlruns/unsent/mlflow.db/entry").exists()


@pytest.mark.parametrize("text", ['{"format": 99}', '{"format": 1, "conte', "[]"])
def test_a_kept_run_that_cannot_be_read_is_named_and_left_alone(store, caplog, text):
    (entry := Path("mlruns/unsent/mlflow.db/entry")).mkdir(parents=True)
    (entry / "run.json").write_text(text)
    short_run(MLflowTracker())
    assert ("entry" in caplog.text, (entry / "run.json").read_text()) == (True, text)


def test_a_kept_run_that_is_refused_again_is_set_aside(store, caplog):
    tracker = MLflowTracker()
    store.client.delete_experiment(store.client.get_experiment_by_name("optuna-de").experiment_id)
    with pytest.warns(RuntimeWarning, match="deleted"):
        short_run(tracker)
    end_program()
    with pytest.warns(UserWarning, match="no study"):
        tracked_studies("another")
    wait_until(lambda: "refused.json" in caplog.text)
    assert [path.name for path in Path("mlruns/unsent").glob("*/*/*.json")] == ["refused.json"]
