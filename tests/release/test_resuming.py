"""Work that a release left on disk goes on where it stopped."""

from pathlib import Path

import mlflow
import optuna
import pandas as pd
import pytest

from optuna_de import MLflowTracker, log_study
from tests.cli.test_commands import invoke
from tests.release import programs
from tests.release.contents import assert_holds, contents


def histories(store, run_id):
    run = store.client.get_run(run_id)
    return {key: store.history(run, key) for key in run.data.metrics}


def assert_extended(before, after):
    for key, points in before.items():
        assert set(points) <= set(after[key]), key
    for key, points in after.items():
        assert len(dict(points)) == len(points), f"{key} has a step twice"


@pytest.mark.parametrize("target", programs.TUNED_MODELS)
def test_a_saved_model_predicts_the_same(released, released_store, target):
    stored = released[f"tune-{target}"]
    run = released_store.client.get_run(stored["printed"]["run_id"])
    model = mlflow.pyfunc.load_model(str(released_store.artifact(run, "model")))
    assert_holds(contents(model.predict(pd.read_csv("table.csv"))), stored["predictions"])
    invoke(f"predict {released_store.artifact(run, 'model')} table.csv --output rows.parquet")
    written = pd.read_parquet("rows.parquet")["prediction"].to_numpy()
    assert_holds(contents(written), stored["predictions"])


@pytest.mark.parametrize("target", programs.TUNED_MODELS)
def test_tune_redoes_no_trial_and_prints_the_same_keys(released, released_store, target):
    printed, storage = released[f"tune-{target}"]["printed"], f"sqlite:///{target}.db"
    trials = contents(optuna.load_study(study_name=None, storage=storage))
    before = histories(released_store, printed["run_id"])
    assert_holds(programs.tune(target, 6), printed)

    assert programs.tune(target, 8)["run_id"] == printed["run_id"]
    resumed = contents(optuna.load_study(study_name=None, storage=storage))  # still only one
    assert (resumed[:6], len(resumed)) == (trials, 8)
    assert_extended(before, histories(released_store, printed["run_id"]))


@pytest.mark.parametrize("preset", programs.PRESETS)
def test_a_tracked_study_resumes_into_its_own_run(released, released_store, preset):
    stored, count = released[f"tracked-{preset}"], len(released_store.runs())
    before = histories(released_store, stored["run_id"])
    study, run_id = programs.tracked_study(preset, 20)
    assert (run_id, len(released_store.runs())) == (stored["run_id"], count)
    assert_holds(contents(study)[:25], stored["trials"])
    after = histories(released_store, run_id)
    assert_extended(before, after)
    assert after["value"] == [(trial.number + 1, trial.value) for trial in study.trials]
    assert len(after["generation"]) > len(before["generation"])
    run = released_store.client.get_run(run_id)
    assert len(pd.read_json(released_store.artifact(run, "trials.json"), orient="split")) == 45


def test_new_runs_have_the_released_names_in_mlflow(released, released_store):
    client = released_store.client

    def names(run_id):
        data = client.get_run(run_id).data
        found = {"metric": data.metrics, "param": data.params, "tag": data.tags}
        found["artifact"] = [artifact.path for artifact in client.list_artifacts(run_id)]
        return {(kind, name) for kind in found for name in found[kind]}

    study = optuna.load_study(study_name="paper", storage="sqlite:///studies.db")
    new = log_study(study, "new", tracking_uri=programs.STORE)
    assert names(released["tracked-paper"]["run_id"]) <= names(new)

    Path("kind.db").unlink()
    new = programs.tune("kind", 6)["run_id"]
    assert names(released["tune-kind"]["printed"]["run_id"]) <= names(new)

    old = released["campaign-bbob"]["run_id"]
    new = programs.campaign(
        "bbob", tracker=MLflowTracker("new", tracking_uri=programs.STORE)
    ).run_id
    assert names(old) <= names(new)
    of_children = [
        set().union(*(names(child.info.run_id) for child in released_store.children(parent)))
        for parent in (old, new)
    ]
    assert ("metric", "final_error") in of_children[0] <= of_children[1]


@pytest.mark.parametrize("suite", programs.SUITES)
def test_a_campaign_reuses_its_runs(released, suite):
    stored = released[f"campaign-{suite}"]["runs"]
    # A run that was done again would have taken another time.
    assert_holds(contents(programs.campaign(suite))["runs"], stored)


def test_a_tracked_campaign_resumes_into_its_own_run(released, released_store):
    count, tracker = (
        len(released_store.runs()),
        MLflowTracker("campaigns", tracking_uri=programs.STORE),
    )
    assert programs.campaign("bbob", tracker=tracker).run_id == released["campaign-bbob"]["run_id"]
    assert len(released_store.runs()) == count


def test_a_screened_checkpoint_resumes_with_no_evaluation_redone(released):
    stored = released["screened"]
    try:
        result = programs.screened_run(calls=60 - 35)
    except KeyboardInterrupt:
        pytest.fail("An evaluation was done again.")
    assert result.nfev == 60
    assert result.fun <= stored["fun"]
    assert_holds(contents(result.history[:3]), stored["history"][:3])
