"""A study's verdict in its run, and the marks on its trials."""

import json
import random

import mlflow.sklearn
import optuna

from optuna_de import MLflowTracker, log_study, summarize
from optuna_de.study.optuna_api import set_constraint
from tests.search.test_verdict import search
from tests.tracking.test_contents import table_of

NOTE = "mlflow.note.content"


def objective(trial):
    return trial.suggest_float("![x](y)", 0, 1) + 0.1 * trial.suggest_float("$z$", 0, 1)


def test_the_description_follows_the_study_until_the_user_edits_it(store, drawing):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    study.optimize(objective, 3)
    run_id = log_study(study)
    assert str(summarize(study)) in store.only_run().data.tags[NOTE]
    study.optimize(objective, 12)
    mlflow.sklearn.autolog()
    try:
        log_study(study)
    finally:
        mlflow.sklearn.autolog(disable=True)
    assert store.only_run().data.tags[NOTE] == f"```text\n{summarize(study)}\n```"
    assert store.artifact(store.only_run(), "importances.png").read_bytes().startswith(b"\x89PNG")
    page = store.artifact(store.only_run(), "summary.html").read_text()
    assert page == summarize(study)._repr_html_()
    store.client.set_tag(run_id, NOTE, "mine")
    log_study(study)
    assert store.only_run().data.tags[NOTE] == "mine"


def test_the_recommended_setting_is_stored_beside_the_best(store):
    noise = random.Random(0)
    study = optuna.create_study()
    kinds = {"x": optuna.distributions.IntDistribution(0, 1)}
    results = [(x, x + noise.gauss(0, 0.5)) for x in [0, 1] * 12] + [(1, -1.5)]
    for x, value in results:
        study.add_trial(optuna.create_trial(params={"x": x}, distributions=kinds, value=value))
    run = store.client.get_run(log_study(study))
    assert (run.data.tags["best.x"], run.data.tags["recommended.x"]) == ("1", "0")
    assert json.loads(store.artifact(run, "recommended_params.json").read_text()) == {"x": 0}


def test_only_our_own_stale_tags_are_deleted(store):
    study = optuna.create_study()
    study.optimize(lambda trial: trial.suggest_float("first", 1, 2), 1)
    store.client.set_tag(log_study(study), "best.reviewer", "ann")
    study.optimize(lambda trial: trial.suggest_float("second", -2, -1), 1)
    tags = store.client.get_run(log_study(study)).data.tags
    assert {key for key in tags if key.startswith("best.")} == {"best.second", "best.reviewer"}


def test_a_search_is_described_by_its_folds(store, drawing):
    search(n_trials=6, tracker=MLflowTracker())
    assert "beats the untuned model" in store.only_run().data.tags[NOTE]


def test_infeasible_trials_are_marked_and_never_the_best(store):
    def constrained(trial):
        set_constraint(trial, "latency", 1.0 - trial.number)
        for step in range(3):
            trial.report(step / 2, 10 * step)
        return trial.suggest_int("x", trial.number, trial.number)

    study = optuna.create_study()
    study.optimize(constrained, 1)
    run_id = log_study(study, trial_runs=True)
    run = store.client.get_run(run_id)
    assert "best.x" not in run.data.tags
    assert "best_params.json" not in [file.path for file in store.client.list_artifacts(run_id)]
    assert "1 infeasible of 1" in run.data.tags[NOTE]
    study.optimize(constrained, 1)
    run = store.client.get_run(log_study(study, trial_runs=True))
    assert (run.data.tags["best.x"], store.history(run, "feasible")) == ("1", [(1, 0), (2, 1)])
    table, children = table_of(store, run_id), store.children(run_id)
    assert table[["feasible", "constraints_latency"]].values.tolist() == [[False, 1], [True, 0]]
    assert [child.data.tags["feasible"] for child in children] == ["False", "True"]
    assert store.history(children[0], "intermediate_value") == [(0, 0), (10, 0.5), (20, 1)]
