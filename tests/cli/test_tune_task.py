import numpy as np
import pandas as pd
import pytest

from optuna_de import DESearchCV
from optuna_de.search import model_space
from optuna_de.search.models import MODELS, TASKS
from optuna_de.tables.cautions import cautions
from optuna_de.tables.raw import Format
from optuna_de.tables.target import checked_target, infer_task
from optuna_de.tables.tune import TableTask
from tests.tables.reading import csv_of, read


def task_of(data, kind="classification", scoring=None):
    return TableTask(data, Format(), ["logistic"], kind, scoring, 5, 0.2, 0, 1)


def test_the_task_is_inferred():
    assert infer_task(pd.Series(["a", "b"]))[0] == "classification"
    assert infer_task(pd.Series([3.0, 4, 5] * 9))[0] == "classification"
    assert infer_task(pd.Series([3.5, 4, 5] * 9))[0] == "regression"
    assert len(set(checked_target(pd.Series([1e20, 2e20] * 2), "classification", 2))) == 2
    assert infer_task(pd.Series(np.arange(50.0)))[0] == "regression"


def test_the_test_split_leaves_a_rare_class_enough_for_the_folds():
    def task(rare):
        classes = ["rare"] * rare + ["usual"] * (55 - rare)
        return task_of(read(csv_of(a=np.arange(55) + 0.5, sold=classes)))

    assert task(5).sizes == {"train_rows": 45, "test_rows": 10}
    with pytest.raises(ValueError, match=r"'rare' of 'sold' has 3 rows.*--folds 3"):
        task(3)


def test_the_baseline_guesses_the_commonest_class_or_the_mean():
    data = read(csv_of(a=np.arange(125) / 2, sold=[0] * 100 + [1] * 25))
    scores = task_of(data).baseline_scores
    assert (scores["baseline_score"], scores["baseline_test_score"]) == pytest.approx((0.8, 0.8))
    assert task_of(data, scoring="roc_auc").baseline_scores["baseline_score"] == 0.5
    task = task_of(data, "regression")
    assert -0.3 < task.baseline_scores["baseline_test_score"] <= 0 < task.fit({})[1]


@pytest.mark.parametrize(
    ("kind", "scoring", "message"),
    [
        ("classification", "nope", "is unknown: try f1_macro"),
        ("classification", "f1", "does not suit this target.*try f1_macro"),
        ("regression", "accuracy", "does not suit this target.*try r2"),
    ],
)
def test_a_wrong_scorer_is_refused_before_any_fit(kind, scoring, message):
    data = read(csv_of(a=np.arange(40) / 2, sold=[0.5, 2.5] * 20))
    with pytest.raises(ValueError, match=message):
        task_of(data, kind, scoring)


def warned_of(data, task, scoring=None):
    return [text.split("'")[1] for text in cautions(data, task, scoring)]


def test_a_column_that_gives_the_target_away_is_named():
    rng = np.random.default_rng(0)
    amount = rng.normal(size=300)
    features = {
        "noise": rng.normal(size=300),
        "useful": amount + rng.normal(scale=0.4, size=300),
        "many": [f"k{code}" for code in rng.integers(140, size=300)],
        "bent": np.exp(amount),
    }
    assert warned_of(read(csv_of(**features, sold=amount)), "regression") == ["bent"]
    features["copy"] = np.where(amount > 0, "up", "down")
    features["blank"] = np.where(amount > 0, features["noise"].astype(str), "")
    found = warned_of(read(csv_of(**features, sold=amount > 0)), "classification")
    assert found == ["bent", "blank", "copy"]


def test_a_dominant_class_suggests_another_scorer_and_hides_no_leak():
    is_fraud = np.arange(20_000) < 12
    data = read(csv_of(a=np.arange(20_000) % 7, refund=is_fraud * 1, sold=is_fraud))
    assert warned_of(data, "classification") == ["refund", "False"]
    assert "--scoring balanced_accuracy" in cautions(data, "classification", None)[1]
    assert warned_of(data, "classification", "roc_auc") == ["refund"]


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
