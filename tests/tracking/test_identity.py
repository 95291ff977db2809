"""Which store, which experiment and which run."""

import hashlib
import shutil
import time
from pathlib import Path

import mlflow
import optuna
import pytest
from mlflow import MlflowClient

from optuna_de import IMDESampler, MLflowTracker, log_study, minimize
from tests.helpers import sphere
from tests.samplers.objectives import bowl, run


@pytest.fixture
def set_zone():
    with pytest.MonkeyPatch.context() as patch:
        yield lambda zone: (patch.setenv("TZ", zone), time.tzset())
    time.tzset()


def test_one_run_from_any_time_zone_even_if_the_release_began_it(store, set_zone):
    set_zone("NPT-5:45")
    study = run(IMDESampler(), bowl, 2, storage="sqlite:///s.db", study_name="s")
    old_key = hashlib.sha256(f"s {study.trials[0].datetime_start}".encode()).hexdigest()
    experiment = store.client.create_experiment("optuna-de", str(Path("files").resolve()))
    old = store.client.create_run(experiment, tags={"optuna_de.identity": old_key}).info.run_id
    store.client.log_metric(old, "value", study.trials[0].value, step=1)
    for zone in ("HST10", "UTC0"):
        set_zone(zone)
        study = optuna.load_study(study_name="s", storage="sqlite:///s.db")
        study.optimize(bowl, 1)
        assert log_study(study) == old
    assert store.steps(store.only_run(), "value") == [1, 2, 3, 4]
    assert log_study(run(IMDESampler(), bowl, 1, study_name="s")) != old


def test_a_resumed_study_sends_only_what_is_new(store, monkeypatch):
    study = run(optuna.samplers.RandomSampler(), bowl, 5)
    late = study.ask()
    study.optimize(bowl, 2)
    log_study(study)
    sent, log_batch = [], MlflowClient.log_batch

    def counting_batch(client, run_id, metrics=(), *args, **kwargs):
        sent.extend(metric.step for metric in metrics if metric.key == "value")
        return log_batch(client, run_id, metrics, *args, **kwargs)

    monkeypatch.setattr(MlflowClient, "log_batch", counting_batch)
    study.tell(late, 1.0)
    with MLflowTracker() as tracker:
        study.optimize(bowl, 1, callbacks=[tracker])
    assert sent == [6, 9]


def test_an_escaped_sqlite_uri(empty_store, tmp_path, monkeypatch):
    folder = tmp_path / "données (100%41?)"
    folder.mkdir()
    shutil.copy(empty_store, folder)
    monkeypatch.chdir(folder)
    shutil.copy(empty_store, "a b.db")
    MLflowTracker("spaced", tracking_uri="sqlite:///a%20b.db?timeout=9")
    assert b"spaced" in Path("a b.db").read_bytes()
    with mlflow.start_run() as parent:  # in MLflow's own default store, whose URI it escapes
        tracker = MLflowTracker("de")
        minimize(sphere, [(-1, 1)], max_evals=50, callbacks=[tracker])
    assert mlflow.get_run(tracker.run_id).data.tags["mlflow.parentRunId"] == parent.info.run_id
    assert (list(tmp_path.iterdir()), len(list(folder.rglob("best_params.json")))) == ([folder], 1)


def test_an_experiment_by_its_id(store, monkeypatch):
    wanted = store.client.create_experiment("earlier", str(Path("files").resolve()))
    minimize(sphere, [(-1, 1)], max_evals=50, callbacks=[MLflowTracker(experiment_id=int(wanted))])
    assert store.only_run().info.experiment_id == wanted
    for unknown in ("42", "earlier"):
        with pytest.raises(ValueError, match=f"no experiment with the id '{unknown}'"):
            MLflowTracker(experiment_id=unknown)
    with pytest.raises(ValueError, match="not both"):
        MLflowTracker("earlier", experiment_id=wanted)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store.uri)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "42")
    with pytest.raises(ValueError, match="which MLFLOW_EXPERIMENT_ID names"):
        MLflowTracker()
