"""The models that `tune` saved predict the same, and its searches resume."""

import mlflow
import optuna
import pandas as pd

from tests.release import programs
from tests.release.contents import (
    assert_extended,
    assert_holds,
    contents,
    histories,
    stored_by_releases,
)
from tests.release.programs_0_3 import tune_sales


@stored_by_releases("tune-*", "sales-*")
def test_a_saved_model_predicts_the_same(store, name, stored):
    model = store.artifact(store.client.get_run(stored["printed"]["run_id"]), "model")
    file, separator = ("sales.csv", ";") if name.startswith("sales") else ("table.csv", ",")
    programs.invoke(f"predict {model} {file} --output rows.parquet")
    written = pd.read_parquet("rows.parquet")["prediction"].to_numpy()
    assert_holds(contents(written), stored["predictions"])
    loaded = mlflow.pyfunc.load_model(str(model))
    assert_holds(contents(loaded.predict(pd.read_csv(file, sep=separator))), stored["predictions"])


@stored_by_releases("tune-*")
def test_tune_redoes_no_trial_and_prints_the_same_keys(store, name, stored):
    target, printed = name.removeprefix("tune-"), stored["printed"]
    storage = f"sqlite:///{target}.db"
    trials = contents(optuna.load_study(study_name=None, storage=storage))
    before = histories(store, printed["run_id"])
    assert_same_outcome(programs.tune(target, 6), printed)

    assert programs.tune(target, 8)["run_id"] == printed["run_id"]
    resumed = contents(optuna.load_study(study_name=None, storage=storage))  # still only one
    assert (resumed[:6], len(resumed)) == (trials, 8)
    assert_extended(before, histories(store, printed["run_id"]))


@stored_by_releases("sales-*")
def test_tune_resumes_each_kind_of_split(folder, name, stored):
    assert_same_outcome(tune_sales(name.removeprefix("sales-")), stored["printed"])


def assert_same_outcome(printed, released):
    """The verdict, the warnings and the page that the link opens are free to improve."""
    assert printed.keys() >= released.keys()
    assert printed["verdict"].keys() >= released.get("verdict", {}).keys()
    assert printed["run_id"] in printed["link"]
    free = ("verdict", "warnings", "link")
    assert_holds(printed, {key: value for key, value in released.items() if key not in free})


@stored_by_releases("tune-kind")
def test_tune_learns_from_a_stored_search(folder, name):
    options = "--target kind --model svm --trials 1 --folds 3 --seed 5 --storage kind.db"
    assert "1 earlier" in programs.invoke(f"tune table.csv {options} --warm-start").stderr
