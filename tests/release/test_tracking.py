"""The studies that the releases stored and tracked resume into their own MLflow runs."""

import json
from pathlib import Path

import optuna
import pandas as pd
import pytest

from optuna_de import IMDESampler, MLflowTracker, log_study, tracked_studies
from tests.release import programs, programs_0_2, programs_0_3
from tests.release.contents import (
    RELEASES,
    assert_extended,
    assert_holds,
    contents,
    histories,
    logged_names,
    read_by,
    stored_by_releases,
    unpickled,
)
from tests.release.programs import STORE


@stored_by_releases("tracked-tuning", "tracked-paper")
def test_a_tracked_study_resumes_into_its_own_run(store, name, stored):
    count, before = len(store.runs()), histories(store, stored["run_id"])
    study, run_id = programs.tracked_study(name.removeprefix("tracked-"), 20)
    assert (run_id, len(store.runs())) == (stored["run_id"], count)
    assert_holds(contents(study)[:25], stored["trials"])
    after = histories(store, run_id)
    assert_extended(before, after)
    assert after["value"] == [(trial.number + 1, trial.value) for trial in study.trials]
    assert len(after["generation"]) > len(before["generation"])
    table = store.artifact(store.client.get_run(run_id), "trials.json")
    assert len(pd.read_json(table, orient="split")) == 45


@stored_by_releases("tracked-front", "tracked-pruned")
def test_a_study_with_pruned_trials_and_constraints_resumes(store, name, stored):
    before = histories(store, stored["run_id"])
    study, run_id = programs_0_2.tracked_study(name.removeprefix("tracked-"), 5)
    assert_holds(contents(programs_0_2.trials_of(study))[:30], stored["trials"])
    assert (run_id, len(study.trials)) == (stored["run_id"], 35)
    assert any(trial.system_attrs["optuna_de"]["generation"] for trial in study.trials[30:])
    assert_extended(before, histories(store, run_id))


@stored_by_releases("warm-study")
def test_a_study_with_a_prior_a_source_and_repeats_resumes(store, stored):
    before = histories(store, stored["run_id"])
    study, run_id = programs_0_3.warm_study(3)
    assert_holds(contents(study)[:40], stored["trials"])
    assert (run_id, len(store.children(run_id))) == (stored["run_id"], 43)
    assert study.trials[40].params != study.trials[0].params  # the prior is tried only once
    assert_extended(before, histories(store, run_id))


@stored_by_releases("search-tracked")
def test_a_search_keeps_its_tracker(store, release, name, stored):
    search = unpickled(release, name)
    assert_holds(contents(search), stored["search"])
    search.set_params(n_trials=4).fit(*programs.search_rows())
    run = store.client.get_run(search.tracker.run_id)
    assert search.tracker.tracking_uri == STORE
    assert store.client.get_experiment(run.info.experiment_id).name == "searches"
    assert (run.info.status, run.data.tags["team"]) == ("FINISHED", "a")
    assert store.steps(run, "value") == [1, 2, 3, 4]


@stored_by_releases("tracker")
def test_a_tracker_keeps_its_store_and_its_tags(store, release, name, stored):
    with unpickled(release, name) as tracker:
        optuna.create_study().optimize(programs.objective, 2, callbacks=[tracker])
    assert store.client.get_run(tracker.run_id).data.tags.items() >= stored["tags"].items()


@pytest.mark.parametrize("release", list(RELEASES)[-1:])
def test_new_runs_have_the_latest_releases_names_in_mlflow(store, release):
    released = read_by(release)

    def names(*run_ids):
        """Without MLflow's own, and a tag that served only the release's bookkeeping."""
        found = set().union(*(logged_names(store, run_id) for run_id in run_ids))
        found.discard(("tag", "optuna_de.logged_trials"))
        return {(kind, name) for kind, name in found if not name.startswith("mlflow.")}

    study = optuna.load_study(study_name="paper", storage="sqlite:///studies.db")
    new = log_study(study, "new", tracking_uri=STORE)
    assert names(released["tracked-paper"]["run_id"]) <= names(new)

    Path("kind.db").unlink()
    new = programs.tune("kind", 6)["run_id"]
    assert names(released["tune-kind"]["printed"]["run_id"]) <= names(new)

    old = released["campaign-bbob"]["run_id"]
    new = programs.campaign("bbob", tracker=MLflowTracker("new", tracking_uri=STORE)).run_id
    assert names(old) <= names(new)
    of_old, of_new = (names(*(run.info.run_id for run in store.children(p))) for p in (old, new))
    assert ("metric", "final_error") in of_old <= of_new


@pytest.mark.parametrize("release", RELEASES)
def test_every_tracked_study_comes_back_as_a_source(store):
    count = 0
    for experiment in store.client.search_experiments():
        runs = store.client.search_runs([experiment.experiment_id])
        runs = {r.info.run_id: r for r in runs if "mlflow.loggedArtifacts" in r.data.tags}
        studies = tracked_studies(experiment.name, include_unfinished=True) if runs else []
        assert {study.user_attrs["run_id"] for study in studies} == runs.keys()
        IMDESampler(source_studies=studies)
        for study in studies:
            run, count = runs[study.user_attrs["run_id"]], count + 1
            table = json.loads(store.artifact(run, "trials.json").read_text())
            assert [trial.state.name for trial in study.trials] == [row[1] for row in table["data"]]
            if len(study.directions) == 1:  # Optuna's best trial is a feasible one
                assert study.best_value == run.data.metrics["best_value"]
    assert count >= 5
