"""Users' own figures, and what a search logs."""

import json
from importlib.metadata import version
from pathlib import Path

import mlflow
import mlflow.sklearn
import numpy as np
import optuna
import pandas as pd
import pytest
from click.testing import CliRunner
from mlflow.models import Model
from scipy import sparse, stats
from sklearn.datasets import load_iris
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

from optuna_de import DESearchCV, MLflowTracker, __version__, log_study
from optuna_de.cli import main
from tests.samplers.objectives import bowl

X, Y = load_iris(return_X_y=True)


def table_of(store, run_id):
    table = json.loads(store.artifact(store.client.get_run(run_id), "trials.json").read_text())
    return pd.DataFrame(table["data"], columns=table["columns"])


def test_numeric_and_text_user_attributes(store):
    def objective(trial):
        figures = {"loss[0]": np.float32(0.5), "value": 7, "gap": np.nan, "note": "text"}
        for name, figure in figures.items():
            trial.set_user_attr(name, figure)
        return 1.0

    study = optuna.create_study()
    study.optimize(objective, 1)
    run_id = log_study(study, trial_runs=True)
    (child,) = store.children(run_id)
    assert sorted(child.data.metrics.values()) == [0.5, 1.0, 7.0]
    assert child.data.metrics["value"] == 1.0
    row = table_of(store, run_id).iloc[0]
    assert (row["user_attrs_loss[0]"], row["user_attrs_value"]) == (0.5, 7)
    assert row["user_attrs_note"] == child.data.tags["user_attrs_note"] == "text"


def test_an_objective_logs_to_its_own_trials_run(store):
    def objective(trial):
        store.client.log_metric(tracker.trial_run_id(trial), "own", trial.number)
        return bowl(trial) / (1 - trial.number)

    with pytest.raises(ZeroDivisionError), MLflowTracker() as tracker:
        optuna.create_study().optimize(objective, 2, callbacks=[tracker])
    first, second = store.children(tracker.run_id)
    assert (first.info.status, first.data.metrics.keys()) == ("FINISHED", {"own", "value"})
    assert (second.info.status, second.data.metrics) == ("FAILED", {"own": 1})
    assert second.data.params.keys() == {"x0", "x1"}


def test_a_search_shows_real_values_and_every_scorer(store):
    space = [{"alpha": [0.01, 5, 100], "class_weight": [{0: 2}]}, {"alpha": stats.expon()}]
    tracker = MLflowTracker(trial_runs=True)
    search = DESearchCV(
        RidgeClassifier(),
        space,
        n_trials=4,
        cv=2,
        scoring=["accuracy", "f1_macro"],
        refit="accuracy",
        random_state=0,
        tracker=tracker,
    ).fit(X, Y)
    results, table = search.cv_results_, table_of(store, tracker.run_id)
    children = sorted(store.children(tracker.run_id), key=lambda run: run.info.run_name)
    expected = [{name: str(v) for name, v in params.items()} for params in results["params"]]
    assert [child.data.params for child in children] == expected
    assert table["params_alpha"].tolist() == list(results["param_alpha"])
    f1 = pytest.approx(list(results["mean_test_f1_macro"]))
    assert [child.data.metrics["mean_test_f1_macro"] for child in children] == f1
    assert table["user_attrs_mean_test_f1_macro"].tolist() == f1
    logged = store.client.get_run(tracker.run_id).data.metrics
    assert logged["mean_test_f1_macro"] == results["mean_test_f1_macro"][search.best_index_]


def test_a_search_is_one_run_under_sklearn_autolog(store):
    mlflow.set_tracking_uri(store.uri)
    mlflow.set_experiment("theirs")
    search = DESearchCV(RidgeClassifier(), {"alpha": [0.1, 1, 1000]}, cv=2, storage="s.log")
    mlflow.sklearn.autolog(log_models=False, log_datasets=False, silent=True)
    try:
        search.fit(X, Y).fit(X, Y)
        with mlflow.start_run(tags={"best.reviewer": "ann"}) as own:
            mlflow.log_table({"row": [1]}, "mine.json")
            search.fit(X, Y)
            assert store.client.get_run(own.info.run_id).info.status == "RUNNING"
    finally:
        mlflow.sklearn.autolog(disable=True)
        mlflow.tracking.fluent._active_experiment_id = None
    assert len(store.runs()) == 3
    tags = store.client.get_run(own.info.run_id).data.tags
    tables = [entry["path"] for entry in json.loads(tags["mlflow.loggedArtifacts"])]
    assert (tags["best.reviewer"], tables) == ("ann", ["mine.json", "trials.json"])
    for run in store.runs():
        assert store.client.get_experiment(run.info.experiment_id).name == "theirs"
        assert run.data.params["best_alpha"] == str(search.best_params_["alpha"])
        assert "alpha" not in run.data.params
        assert run.data.metrics["best_cv_score"] == search.best_score_


def test_tune_records_its_protocol_and_a_model_that_takes_raw_rows(store):
    rows = pd.DataFrame({"id": range(150), "Petal": X[:, 2], "one": 1, "y": Y})
    rows.to_csv("t.csv", index=False)
    command = "tune t.csv --target y --model logistic --trials 2 --folds 3 --drop id"
    assert CliRunner().invoke(main, command, catch_exceptions=False).exit_code == 0
    run = store.only_run()
    recorded = {"trials": "2", "folds": "3", "left_out": "['id', 'one']"}
    assert (run.data.params.items() >= recorded.items(), run.data.metrics["trials"]) == (True, 2)
    folder = store.artifact(run, "model")
    assert f"optuna-de=={__version__}" in (folder / "requirements.txt").read_text()
    model = mlflow.pyfunc.load_model(str(folder))
    assert model.metadata.get_output_schema().numpy_types() == [np.int64]
    assert (model.predict(rows.astype(str).rename(columns=str.upper)) == Y).mean() > 0.8


def logged_model(store, model, rows):
    """The search's refitted model, and the folder in which it is logged."""
    pipeline, tracker = Pipeline([("model", model)]), MLflowTracker(log_model=True)
    search = DESearchCV(pipeline, {"verbose": [False]}, cv=2, tracker=tracker).fit(rows, Y)
    folder = store.artifact(store.client.get_run(tracker.run_id), "model")
    return search.best_estimator_, str(folder)


def test_a_model_lists_the_packages_that_it_needs(store):
    def needs(model):
        return Path(logged_model(store, model, X)[1], "requirements.txt").read_text()

    steps = FunctionTransformer(inv_kw_args={"helper": optuna.create_study}), Ridge()
    listed = needs(DESearchCV(make_pipeline(*steps), {"ridge__alpha": [1]}, cv=2)).split()
    assert {f"optuna=={version('optuna')}", f"optuna-de=={__version__}"} <= set(listed)
    assert "optuna" not in needs(Ridge())


@pytest.mark.parametrize("rows", [X, X.tolist(), pd.DataFrame(X)])
def test_a_model_refuses_an_unnamed_column_too_many(store, rows):
    _, folder = logged_model(store, Ridge(), rows)
    with pytest.raises(ValueError, match="5 features"):
        mlflow.pyfunc.load_model(folder).predict(np.c_[Y, X])


def test_rounding_does_not_cost_a_signature_its_inputs(store):
    _, folder = logged_model(store, Ridge(), FRAME.astype("f4"))
    assert len(Model.load(folder).signature.inputs) == 4


FRAME = pd.DataFrame(X, columns=list("abcd"))
TEXTS = ["red wine", "green tea", "red tea"] * 50


@pytest.mark.parametrize(
    ("rows", "others", "inputs"),
    [
        (X, [X.astype(int), X.astype("f4"), X.tolist()], 0),
        (FRAME, [FRAME.astype(int)], 4),
        (FRAME.convert_dtypes(), [FRAME.convert_dtypes().shift()], 0),
        (sparse.csr_matrix(X), [X], 1),
        (TEXTS, [np.array(TEXTS)], 0),
    ],
)
def test_a_signature_refuses_nothing_that_the_model_takes(store, rows, others, inputs):
    first = CountVectorizer() if rows is TEXTS else SimpleImputer()
    model, folder = logged_model(store, make_pipeline(first, RidgeClassifier()), rows)
    signature = Model.load(folder).signature
    assert (len(signature.inputs or ()), len(signature.outputs)) == (inputs, 1)
    loaded = mlflow.pyfunc.load_model(folder)
    for given in (rows, *others):
        assert (loaded.predict(given) == model.predict(given)).all()
