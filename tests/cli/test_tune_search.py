import json

import optuna
import pandas as pd

from optuna_de.search import models
from optuna_de.tables import task
from tests.cli.test_commands import invoke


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

    monkeypatch.setattr(task, "model_space", poor_space)
    printed, study = tune("--model svm --timeout 1e-6 --storage s.db")
    assert (printed["trials"], printed["best_params"]) == (1, {"gamma": "scale"})
    assert printed["kept_untuned"]
    assert printed["best_score"] == printed["untuned_score"] > study.best_value
    assert printed["test_score"] == printed["untuned_test_score"]
    assert store.only_run().data.tags["best.gamma"] == "scale"
    assert "finite" in invoke("tune wine --timeout nan", exit_code=2).output
