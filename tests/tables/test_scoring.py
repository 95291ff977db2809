"""The task, the score and the class weights of `optuna-de tune`."""

import json

import numpy as np
import pandas as pd
import pytest

from optuna_de import DESearchCV
from optuna_de.search import model_space
from optuna_de.search.models import MODELS, TASKS
from tests.tables.reading import invoke, plan, refusal, save, task_of


def table(y):
    return pd.DataFrame({"x": np.random.default_rng(0).normal(size=len(y)), "y": y})


def frauds(rows, seed):
    x, chance = np.random.default_rng(seed).logistic(size=(2, rows))
    return pd.DataFrame({"x": x, "y": np.where(x + chance > 4.5, "fraud", "real")})


@pytest.mark.parametrize(
    ("y", "task", "scoring"),
    [
        (["a", "b"] * 20, "classification", "accuracy"),
        ([3, 4, 5] * 20, "classification", "accuracy"),
        ([1e20, 2e20] * 20, "classification", "accuracy"),
        ([0, 0, 0, 1] * 20, "classification", "accuracy"),
        ([0, 0, 0, 0, 1] * 20, "classification", "balanced_accuracy"),
        (["a", "b"] * 100 + ["c"] * 10, "classification", "balanced_accuracy"),
        ([3.5, 4, 5] * 20, "regression", "r2"),
        (range(50), "regression", "r2"),
    ],
)
def test_the_task_and_the_score_follow_the_target(y, task, scoring):
    found = plan(table(y))
    assert (found["task"], found["scoring"], found["warnings"]) == (task, scoring, [])


def test_a_target_without_a_number_is_refused():
    assert "No row has a" in refusal(table(["-"] * 30), "--task regression")


def test_the_folds_have_first_call_on_a_rare_class():
    assert "no row of class 'rare'" in plan(table(["rare"] * 5 + ["usual"] * 50))["warnings"][0]
    assert "--folds 3" in refusal(table(["rare"] * 3 + ["usual"] * 50))


@pytest.mark.parametrize(
    ("scoring", "expected"), [(None, 0.5), ("accuracy", 0.8), ("roc_auc", 0.5), ("f1", 0)]
)
def test_the_baseline_guesses_the_commonest_class(scoring, expected):
    scores = task_of(table([1] * 100 + [0] * 25), scoring=scoring).baseline_scores
    assert list(scores.values()) == pytest.approx([expected] * 2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scoring nope", "try r2"),
        ("--scoring f1 --task classification", "try f1_macro"),
        ("--scoring accuracy", "try r2"),
    ],
)
def test_a_wrong_scorer_is_refused_before_any_fit(flags, message):
    assert message in refusal(table([0.5, 2.5, 3] * 20), flags)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "setting"),
    [
        ("logistic", {}),
        ("svm", {}),
        ("forest", {"n_estimators": 5, "max_depth": 2}),
        ("boosting", {"max_iter": 5, "max_leaf_nodes": 3}),
        ("mlp", {"max_iter": 10, "learning_rate_init": 0.01}),
    ],
)
def test_each_model_finds_a_rare_class_unless_accuracy_is_asked_for(model, setting):
    new = frauds(2_000, 1).query("y == 'fraud'")
    weighted, plain = (
        task_of(frauds(600, 0), model=model, scoring=scoring).fit(setting)[0].predict(new)
        for scoring in (None, "accuracy")
    )
    assert (plain == "fraud").mean() < 0.5 < (weighted == "fraud").mean()


@pytest.mark.quick
@pytest.mark.parametrize("scoring", ["f1", "average_precision"])
def test_the_rarer_of_any_two_labels_is_the_positive_one(store, scoring):
    command = f"tune {save(frauds(400, 0))} --target y --model logistic --trials 2 --json"
    printed = json.loads(invoke(f"{command} --scoring {scoring}").stdout)
    assert printed["baseline_score"] < 0.1 < 0.2 < printed["best_score"] < 0.8


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("task", TASKS)
def test_every_ready_space_fits(model, task):
    x = np.linspace(-1, 1, 20)[:, None]
    estimator, space = model_space(model, task)
    few = {"forest": {"n_estimators": 2}, "mlp": {"max_iter": 2}}.get(model, {})
    search = DESearchCV(
        estimator.set_params(**few), space, n_trials=2, cv=2, error_score="raise", random_state=0
    )
    assert np.isfinite(search.fit(x, np.arange(20) % 2).best_score_)
