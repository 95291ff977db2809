"""Each library that we build on, used once from end to end.

`.ci/run` runs the tests marked `quick` at the lower bounds and on the newest Python too. They may
use only what the default install and `.ci/quick` bring, in the versions of both.
"""

import inspect
import io
import json
import logging
import warnings
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import optuna
import pandas as pd
import pytest
import sklearn
from click.testing import CliRunner
from packaging.version import Version
from scipy import stats
from scipy.optimize import LinearConstraint
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier

from optuna_de import (
    JADE,
    DESearchCV,
    IMDESampler,
    MLflowTracker,
    StopOnConvergence,
    VariantSampler,
    __version__,
    meta_tune,
    minimize,
    summarize,
)
from optuna_de._support.identity import describe
from optuna_de.benchmarks import TuningTask, bench
from optuna_de.benchmarks.statistics import rank_sum
from optuna_de.cli import main
from optuna_de.search import model_space
from optuna_de.study.optuna_api import constraints_of, set_constraint, unless_finished
from tests.helpers import StoreReader, sphere
from tests.release.contents import RELEASES
from tests.samplers.objectives import bowl

pytestmark = [
    pytest.mark.quick,
    pytest.mark.filterwarnings("error::FutureWarning:(optuna_de|sklearn)"),
    pytest.mark.filterwarnings("error::DeprecationWarning:optuna_de"),
]
X, Y = load_iris(return_X_y=True)
DEPTHS = {"max_depth": stats.randint(1, 5)}


def invoke(command):
    is_old = "mix_stderr" in inspect.signature(CliRunner).parameters  # before Click 8.2
    runner = CliRunner(**{"mix_stderr": False} if is_old else {})
    result = runner.invoke(main, command, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def test_both_ways_to_state_a_constraint_give_the_same_trials():
    def stating(trial):
        value = bowl(trial)
        set_constraint(trial, "0", 2 - trial.params["x0"])
        return value

    stated = optuna.create_study(sampler=IMDESampler(seed=0))
    stated.optimize(stating, 25)
    sampler = IMDESampler(seed=0, constraints_func=lambda trial: [2 - trial.params["x0"]])
    listed = optuna.create_study(sampler=sampler, storage="sqlite:///s.db")
    listed.optimize(bowl, 25)
    assert [t.params for t in stated.trials] == [t.params for t in listed.trials]
    margins = [{"0": 2 - trial.params["x0"]} for trial in listed.trials]
    assert list(map(constraints_of, stated.trials)) == margins
    assert list(map(constraints_of, listed.trials)) == margins
    assert 2 <= listed.best_params["x0"] < 2.5


def test_a_method_that_an_older_library_lacks_names_the_version_that_has_it():
    trial, search = optuna.create_study().ask(), DESearchCV(DecisionTreeClassifier(), DEPTHS)
    for owner, method, library, needed in [
        (trial, "set_constraint", optuna, "5"),
        (search, "set_callbacks", sklearn, "1.9"),
    ]:
        is_new = Version(found := library.__version__) >= Version(needed)
        assert hasattr(owner, method) == hasattr(type(owner), method) == is_new
        if not is_new:
            with pytest.raises(AttributeError, match=f"{needed}, and this is {found}"):
                getattr(owner, method)


def test_a_variants_noisy_study_is_summarized():
    noise = np.random.default_rng(0)
    study = optuna.create_study(sampler=VariantSampler(JADE(), seed=0, noisy=True))
    study.optimize(lambda t: bowl(t) + noise.normal(0, 0.5), 25, callbacks=[StopOnConvergence()])
    found = summarize(study)
    assert found.interval[0] <= found.expected_value <= found.interval[1]
    assert "x0" in str(found)


def test_a_write_to_a_finished_trial_is_told_from_other_errors():
    study = optuna.create_study()
    study.tell(trial := study.ask(), 1.0)
    with unless_finished():
        trial.set_user_attr("late", 1)
    assert study.trials[0].user_attrs == {}
    with pytest.raises(RuntimeError, match="other"), unless_finished():
        raise RuntimeError("other")


def test_a_study_under_hyperband():
    def train(trial):
        loss = bowl(trial)
        for epoch in range(1, 10):
            trial.report(loss + 1 / epoch, epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    pruner = optuna.pruners.HyperbandPruner(max_resource=9)
    study = optuna.create_study(sampler=IMDESampler(seed=0), pruner=pruner, study_name="fixed")
    study.optimize(train, 30)
    assert study.best_value < 0.5
    assert any(trial.state.name == "PRUNED" for trial in study.trials)


def test_a_front_in_a_store_that_is_created_quietly(capfd):
    handlers = list(logging.getLogger().handlers)
    study = optuna.create_study(sampler=IMDESampler(seed=0), directions=["minimize"] * 2)
    with MLflowTracker(trial_runs=True) as tracker:
        study.optimize(lambda t: (bowl(t), t.params["x0"]), 14, callbacks=[tracker])
    store = StoreReader(Path("mlruns/mlflow.db").resolve())
    run = store.client.get_run(tracker.run_id)
    assert (run.info.status, len(store.children(tracker.run_id))) == ("FINISHED", 14)
    assert run.data.metrics["hypervolume"] > 0
    assert store.artifact(run, "front.png").read_bytes().startswith(b"\x89PNG")
    if Version(mlflow.__version__).major == 2:  # whose own default store is that folder
        assert mlflow.MlflowClient("mlruns").get_experiment("0").name == "Default"
    assert "alembic" not in capfd.readouterr().err
    assert logging.getLogger().handlers == handlers


def test_minimize_with_workers_constraints_and_a_checkpoint():
    options = {"max_evals": 600, "seed": 0, "checkpoint": "run.npz", "integrality": [1, 0, 0]}
    options["constraints"] = LinearConstraint([[0, 1, 1]], 1, np.inf)
    result = minimize(lambda x: x @ x, [(-5, 5)] * 3, "auto", workers=2, **options)
    assert result.fun == pytest.approx(0.5, abs=1e-3)
    assert minimize(lambda x: x @ x, [(-5, 5)] * 3, "auto", **options).fun == result.fun


@pytest.mark.parametrize("storage", ["search.db", "search.log"])
def test_a_race_on_workers_resumes(storage):
    def scores(n_trials, **options):
        estimator, space = model_space("logistic")
        options |= {"n_trials": n_trials, "cv": 3, "race": True, "random_state": 0}
        return list(DESearchCV(estimator, space, **options).fit(X, Y).cv_results_["params"])

    first = scores(4, storage=storage, n_jobs=2)
    assert scores(8, storage=storage)[:4] == first == scores(4)


def test_the_ready_logistic_model_is_tuned_by_c_in_every_version():
    estimator, space = model_space("logistic")
    assert list(space) == ["C", "class_weight"]
    assert list(make_pipeline(estimator).named_steps) == ["logisticregression"]
    assert describe(estimator) == describe(LogisticRegression(max_iter=1000))  # searches resume
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        theirs = LogisticRegression(C=0.01, max_iter=1000).fit(X, Y, 1.0 + Y)
    ours = estimator.set_params(C=0.01).fit(X, Y, 1.0 + Y)
    assert (ours.C, ours.coef_) == (0.01, pytest.approx(theirs.coef_))
    with pytest.raises(ValueError, match="'C' parameter"):
        estimator.set_params(C=0).fit(X, Y)


def test_a_search_over_the_users_own_c_begins_at_its_default():
    space = {"C": stats.loguniform(1e-3, 1e2)}
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        search = DESearchCV(LogisticRegression(max_iter=1000), space, n_trials=1, cv=2).fit(X, Y)
    assert search.best_params_ == {"C": 1.0}


def test_routed_weights_count_as_in_randomized_search():
    with sklearn.config_context(enable_metadata_routing=True):
        tree = DecisionTreeClassifier(random_state=0).set_fit_request(sample_weight=True)
        tree, space = tree.set_score_request(sample_weight=True), {"max_depth": [2]}
        ours = DESearchCV(tree, space, cv=2, n_jobs=2).fit(X, Y, sample_weight=1.0 + Y)
        theirs = RandomizedSearchCV(tree, space, n_iter=1, cv=2).fit(X, Y, sample_weight=1.0 + Y)
    assert ours.best_score_ == theirs.best_score_


@pytest.mark.skipif(Version(sklearn.__version__) < Version("1.10"), reason="It is new in 1.10.")
def test_a_callback_gets_the_metadata_that_it_requests():
    from sklearn.callback import FitCallback

    seen = []

    class Recorder(FitCallback):
        def on_fit_task_end(self, estimator, context, *, label=None):
            seen.append((context.task_name, label))

    with sklearn.config_context(enable_metadata_routing=True):
        search = DESearchCV(DecisionTreeClassifier(), DEPTHS, n_trials=1, cv=2)
        search.set_callbacks(Recorder().set_on_fit_task_end_request(label=True))
        search.fit(X, Y, label="mine")
    assert seen.count(("candidate-split-evaluation", "mine")) == 2
    assert ("refit-with-best-params", "mine") in seen


@pytest.mark.parametrize(
    ("model", "suffix"),
    [
        ("logistic", "csv"),
        ("boosting", "parquet"),
        ("forest", "xlsx"),
        ("svm", "latin.csv"),
        ("mlp", "csv"),
    ],
)
def test_tune_and_predict(store, model, suffix):
    rows = pd.DataFrame({"size": np.arange(90) * 1.5, "town": ["Zürich", "Bern", "Genève"] * 30})
    rows["zip"], rows["y"] = ["02139", "10001"] * 45, np.where(rows["town"] == "Bern", "a", "b")
    file = f"t.{suffix}"
    write = {"parquet": rows.to_parquet, "xlsx": rows.to_excel}.get(suffix, rows.to_csv)
    write(file, index=False, **{"encoding": "cp1252", "sep": ";"} if "latin" in suffix else {})
    tuned = json.loads(
        invoke(f"tune {file} --target y --keep town --model {model} --trials 2 --folds 2 --json")
    )
    predicted = pd.read_csv(io.StringIO(invoke(f"predict {tuned['model_uri']} {file}")))
    assert predicted["prediction"].tolist() == rows["y"].tolist()

    folder = store.artifact(store.only_run(), "model")
    assert list(mlflow.pyfunc.load_model(str(folder)).predict(rows)) == rows["y"].tolist()
    ours = [line for line in (folder / "requirements.txt").read_text().split() if "optuna" in line]
    assert ours == [f"optuna-de=={__version__}"]


def test_our_version_is_none_that_was_released():
    """A saved model requires this version, and an earlier release may be unable to load it."""
    assert Version(__version__) > max(map(Version, RELEASES))


def test_a_campaign_and_a_meta_tuning(store):
    task, tracker = TuningTask("bowl", bowl, direction="minimize"), MLflowTracker()
    options = {"max_evals": 6, "runs": 2, "directory": "results"}
    campaign = bench(task, ["imde", "tpe", "random"], tracker=tracker, **options)
    assert len(store.children(campaign.run_id)) == 6
    report = store.artifact(store.client.get_run(campaign.run_id), "report.html")
    assert "<img" in report.read_text()
    assert len(meta_tune("imde", task, sweep={"k": [1, 3]}, **options).table) >= 2
    assert minimize(sphere, [(-1, 1)], max_evals=100, callbacks=[tracker]).nfev == 100
    # Of the 20 ways to split the six, two are as lopsided.
    assert rank_sum([0, 0, 0], [1, 1, 1]).p_value == pytest.approx(0.1)
