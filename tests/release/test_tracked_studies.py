"""What the releases tracked is a source for today's samplers."""

import json

from optuna_de import IMDESampler, tracked_studies
from optuna_de.samplers.outcomes import outcome


def test_every_tracked_study_comes_back(released_store):
    store, count = released_store, 0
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
            feasible = [trial.values for trial in study.trials if outcome(trial).is_feasible]
            if len(study.directions) == 1:
                best = max if study.direction.name == "MAXIMIZE" else min
                assert best(feasible) == [run.data.metrics["best_value"]]
    assert count >= 5
