import json

import numpy as np
import optuna
import pandas as pd
import pytest

from optuna_de.search import models
from optuna_de.tables import tune as tune_task
from tests.tables.reading import invoke


def tune(options):
    printed = json.loads(invoke(f"tune wine --json --folds 3 {options}").stdout)
    storage = f"sqlite:///{options.split()[-1]}"
    return printed, optuna.load_study(study_name=None, storage=storage)


def test_tune_races_from_the_models_own_settings_unless_told_not_to(store):
    printed, raced = tune("--model logistic --trials 6 --storage raced.db")
    assert raced.trials[0].params == {"C": 1.0, "class_weight": None}
    assert raced.trials[0].value == printed["untuned_score"] <= printed["best_score"]
    assert any("stopped_after" in trial.user_attrs for trial in raced.trials)
    table = pd.read_json(store.artifact(store.only_run(), "trials.json"), orient="split")
    assert table["params_C"][0] == 1
    _, whole = tune("--model logistic --trials 6 --no-race --storage whole.db")
    assert not any("stopped_after" in trial.user_attrs for trial in whole.trials)


def test_a_timeout_and_an_untuned_model_that_no_trial_beats(store, monkeypatch):
    def poor_space(model, kind):
        space = {"gamma": optuna.distributions.FloatDistribution(100, 200)}
        return models.model_space(model, kind)[0], space

    monkeypatch.setattr(tune_task, "model_space", poor_space)
    printed, study = tune("--model svm --timeout 1e-6 --storage s.db")
    assert (printed["trials"], printed["best_params"]) == (1, {"gamma": "scale"})
    assert (printed["kept_untuned"], printed["verdict"]["expected_score"]) == (True, None)
    assert printed["best_score"] == printed["untuned_score"] > study.best_value
    assert printed["test_score"] == printed["untuned_test_score"]
    assert store.only_run().data.tags["best.gamma"] == "scale"
    assert "finite" in invoke("tune wine --timeout nan", exit_code=2).output


def test_several_models_compete_in_one_search(store):
    x = np.random.default_rng(0).normal(size=(150, 2))
    pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "target": x.prod(axis=1) > 0}).to_csv("t.csv")
    command = "tune t.csv --folds 3 --trials 8 --storage s.db --model"
    printed = json.loads(invoke(f"{command} svm,logistic --json").stdout)
    assert (printed["model"], printed["best_params"].keys()) == ("svm", {"C", "gamma"})
    assert printed["best_score"] == printed["models"]["svm"] > printed["models"]["logistic"] + 0.1
    tags, report = store.only_run().data.tags, printed["verdict"]["report"]
    assert (tags["best.model"], "untuned model" in report[1]) == ("svm", True)
    assert all(line in tags["mlflow.note.content"] for line in report)
    first, second = optuna.load_study(study_name=None, storage="sqlite:///s.db").trials[:2]
    assert (first.params["0/C"], second.params["1/C"]) == (1, 1)  # each starts untuned
    resumed = invoke(f"{command} logistic,svm")
    assert "Reused 8 candidates" in resumed.stderr
    assert all(line in resumed.stdout for line in ["The best model is svm.", *report])
    assert "'tree' is not one of" in invoke(f"{command} svm,tree", exit_code=2).output


@pytest.mark.parametrize("flag", ["", "--no-race"])
def test_a_warm_start_learns_from_each_models_earlier_searches(store, flag):
    def run(options):
        done = invoke(f"tune wine --json --folds 2 --storage s.db {options} {flag}")
        newest = optuna.get_all_study_names("sqlite:///s.db")[-1]
        trials = optuna.load_study(study_name=newest, storage="sqlite:///s.db").trials
        return done.stderr, [trial.user_attrs["optuna_de.candidate"] for trial in trials], trials

    _, cold, trials = run("--model svm --trials 6")
    if flag != "--no-race":  # the untuned model, which sees the 13 features standardised
        assert cold[0] == {"C": 1.0, "gamma": pytest.approx(1 / 13)}
    winner = cold[int(np.argmax([trial.value for trial in trials]))]
    said, warm, _ = run("--model logistic,svm --trials 3 --seed 1 --warm-start")
    assert "Learning from 1 earlier search." in said
    assert warm[0] == {"model": "logistic", "C": 1.0, "class_weight": None}  # nothing else is known
    assert warm[1] == {"model": "svm", **winner}
    said, warm, _ = run("--model logistic --trials 1 --seed 2 --warm-start")
    assert "Learning from 1 earlier search." in said  # not from the SVM, which has a C too
    assert "--storage" in invoke("tune wine --warm-start", exit_code=2).output
