"""Stores that are away, slow or refusing."""

import json
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path

import mlflow
import optuna
import pytest
from click.testing import CliRunner
from sklearn.datasets import load_iris
from sklearn.linear_model import RidgeClassifier

from optuna_de import DESearchCV, IMDESampler, MLflowTracker, autolog, minimize
from optuna_de.cli import main
from optuna_de.tracking.store import store_at
from optuna_de.tracking.write_queue import Write, WriteQueue
from tests.helpers import sphere, wait_until
from tests.samplers.objectives import bowl

BOX = [(-5, 5)] * 2
X, Y = load_iris(return_X_y=True)
STEPS = [50, 100, 150, 200]


def short_run(*callbacks):
    return minimize(sphere, BOX, max_evals=200, callbacks=callbacks)


def short_search(tracker, estimator=RidgeClassifier):
    return DESearchCV(estimator(), {"alpha": [0.1, 1]}, cv=2, tracker=tracker).fit(X, Y)


def catch_up(tracker):
    for queue in store_at(tracker.tracking_uri).queues:
        wait_until(lambda queue=queue: queue.wait() or not queue.pending())


def test_a_real_server_that_is_killed_and_started_again(server, impatient):
    tracker = MLflowTracker("restarted", tracking_uri=server.uri)

    def kill(record):
        if record["generation"] == 1:
            catch_up(tracker)
            server.stop()

    try:
        with pytest.warns(RuntimeWarning, match="has not yet taken .*the best param") as caught:
            short_run(tracker, kill)
        with (
            pytest.warns(RuntimeWarning, match="the nested run 'a'"),
            tracker.open_parent_run("parent", "ab12", {}) as parent,
        ):
            parent.log_child("a", {"k": 2}, {"score": 1.0})
    finally:
        server.restart()
    catch_up(tracker)
    runs = {run.info.run_name: run for run in server.runs("restarted")}
    assert (len(caught), len(server.runs("restarted"))) == (1, 3)
    assert {run.info.status for run in runs.values()} == {"FINISHED"}
    assert server.store.steps(runs["imde"], "gini") == STEPS
    assert runs["a"].data.metrics == {"score": 1.0}


def test_lost_replies_leave_no_twin_and_no_repeated_step(server, gateway):
    tracker = MLflowTracker("twins", tracking_uri=gateway.uri, trial_runs=True)
    seen = set()

    def lose_each_kinds_first_reply(request):
        kind = (request.path, b"parentRunId" in request.body, b'"metrics"' in request.body)
        if request.command == "POST" and "search" not in request.path and kind not in seen:
            seen.add(kind)
            return 503
        return None

    gateway.after = lose_each_kinds_first_reply
    short_run(tracker)
    with tracker:
        optuna.create_study(sampler=IMDESampler()).optimize(bowl, 2, callbacks=[tracker])
    runs = sorted(server.runs("twins"), key=lambda run: run.info.run_name)
    assert [run.info.run_name for run in runs] == ["IMDESampler", "imde", "trial 0", "trial 1"]
    assert [server.store.steps(run, "value") for run in runs] == [[1, 2], [], [1], [2]]
    assert server.store.steps(runs[1], "gini") == STEPS


def test_a_store_that_hangs_does_not_hold_the_caller(server, gateway, impatient):
    tracker, released = MLflowTracker("hung", tracking_uri=server.uri), threading.Event()
    tracker.tracking_uri = gateway.uri
    gateway.before = lambda request: released.wait() and None
    try:
        with pytest.raises(ValueError, match="does not answer"):
            MLflowTracker(tracking_uri=gateway.uri)
        with pytest.warns(RuntimeWarning, match="slow, locked or silent"):
            short_run(tracker)
        assert tracker.run_id is None
    finally:
        released.set()
    catch_up(tracker)
    (run,) = server.runs("hung")
    assert (run.info.status, server.store.steps(run, "gini")) == ("FINISHED", STEPS)


def test_a_gateway_without_its_server_is_refused_and_mlflow_is_left_unpatched(gateway, impatient):
    gateway.before = lambda request: 503
    with pytest.raises(ValueError, match=r"503|does not answer"):
        MLflowTracker(tracking_uri=gateway.uri)
    assert "get" not in vars(mlflow.environment_variables.MLFLOW_HTTP_REQUEST_MAX_RETRIES)


def test_a_locked_database_does_not_hold_the_caller(store, impatient):
    autolog()
    with closing(sqlite3.connect(store.path)) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        with pytest.warns(RuntimeWarning, match="We keep trying"):
            short_run()
        tracker = MLflowTracker()
    catch_up(tracker)
    assert store.steps(store.only_run(), "gini") == STEPS


def test_a_write_that_keeps_failing_blocks_no_other(server, gateway, impatient):
    tracker = MLflowTracker("no files", tracking_uri=server.uri, log_model=True)
    tracker.tracking_uri = gateway.uri
    gateway.before = lambda request: 500 if request.command == "PUT" else None
    with pytest.warns(RuntimeWarning, match=r"Find the model, .*trials\.json.* in "):
        search = short_search(tracker)
    assert (mlflow.pyfunc.load_model(tracker.model_uri).predict(X) == search.predict(X)).all()
    wait_until(lambda: [run.info.status for run in server.runs("no files")] == ["FINISHED"])
    assert "best.alpha" in server.runs("no files")[0].data.tags
    kept = Path(tracker.model_uri).with_name("best_params.json")
    assert json.loads(kept.read_text()) == search.best_params_


def test_an_upload_that_hangs_blocks_no_later_run(server, gateway, impatient):
    tracker, released = MLflowTracker("hung files", tracking_uri=server.uri), threading.Event()
    tracker.tracking_uri = gateway.uri
    gateway.before = lambda request: released.wait() and None if request.command == "PUT" else None
    try:
        for _ in range(2):
            with pytest.warns(RuntimeWarning, match=r"has not yet taken .*best_params\.json"):
                short_run(tracker)
        wait_until(lambda: [r.info.status for r in server.runs("hung files")] == ["FINISHED"] * 2)
    finally:
        released.set()
    catch_up(tracker)
    for run in server.runs("hung files"):
        assert len(list(server.store.path.parent.rglob(f"{run.info.run_id}/*/*.json"))) == 1


def test_a_write_that_fails_halfway_is_tried_seldom_and_holds_up_no_other(impatient):
    queue, tries = WriteQueue(prompt_seconds=0.5), []

    def fail():
        queue.note_answer()
        tries.append("failed")
        raise TimeoutError

    for number, send in enumerate([fail, lambda: tries.append("written"), *[fail] * 1000]):
        queue.put(number, Write(str(number), None, send))
    queue.start()
    wait_until(lambda: queue.wait(patient=True) or "written" in tries)
    queue.wait()
    assert (tries[:2], len(queue.pending())) == (["failed", "written"], 1001)
    assert len(tries) < 100
    queue.clear()


def test_a_slow_store_holds_only_a_patient_caller(impatient):
    queue = WriteQueue(prompt_seconds=0.01)
    for number in range(30):
        queue.put(number, Write(str(number), None, lambda: time.sleep(0.05) or queue.note_answer()))
    queue.start()
    queue.wait()
    assert queue.pending()
    queue.wait(patient=True)
    assert not queue.pending()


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
    monkeypatch.delattr("optuna_de.cli.tune_task.TableTask.untuned_scores")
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


def test_a_half_written_child_is_completed_and_never_deleted(store):
    tracker = MLflowTracker()
    with tracker.open_parent_run("parent", "ab12", {}) as parent:
        experiment = store.client.get_run(parent.run_id).info.experiment_id
    tags = {"mlflow.parentRunId": parent.run_id, "optuna_de.child": "a"}
    begun = store.client.create_run(experiment, tags=tags).info.run_id
    store.client.log_metric(begun, "error", 3.0, step=10)
    trace = [{"nfev": 10, "error": 3.0}, {"nfev": 20, "error": 1.0}]
    with (
        tracker.open_parent_run("parent", "ab12", {}) as one,
        tracker.open_parent_run("parent", "ab12", {}) as other,
    ):
        for worker in (one, other):
            worker.log_child("a", {}, {}, trace)
            worker.log_child("b", {}, {}, trace)
    children = store.children(parent.run_id)
    assert (len(children), children[0].info.run_id) == (2, begun)
    for child in children:
        assert (child.info.status, store.steps(child, "error")) == ("FINISHED", [10, 20])
