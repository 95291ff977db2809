import json
import multiprocessing
import subprocess
from contextlib import suppress
from pathlib import Path

import mlflow
import optuna
import pytest

from optuna_de import (
    IMDE,
    IMDESampler,
    MLflowTracker,
    Optimizer,
    autolog,
    log_study,
    minimize,
    tracked_studies,
)
from optuna_de.algorithms.registry import ALGORITHMS, make_algorithm
from optuna_de.samplers.variants import SAMPLERS
from tests.helpers import StoreReader, run_python, sphere, start_python, wait_until
from tests.samplers.objectives import bowl, eventful, run

BOX = [(-5, 5)] * 2
COMMON = {"best_value", "diversity", "gini", "mean_f", "mean_cr", "population_size"}
OWN = {
    "imde": "settlement_1/gini",
    "impede": "group_count",
    "mide": "archive_size",
    "empade": "group_2/mu_f",
    "de-edm": "dcn",
    "de": "gini",
    "jade": "mu_f",
    "lshade": "mu_cr",
    "mpede": "rewarded_group",
}


def test_a_study(store):
    study = optuna.create_study(sampler=IMDESampler(seed=4), direction="maximize")
    with MLflowTracker(experiment="digits", run_name="first", tags={"team": 1}) as tracker:
        study.optimize(
            lambda t: -((t.suggest_float("x[0]", -5, 5) - 1) ** 2), 35, callbacks=[tracker]
        )

    logged = store.only_run()
    assert (logged.info.run_id, logged.info.run_name, logged.info.status) == (
        tracker.run_id,
        "first",
        "FINISHED",
    )
    assert store.client.get_experiment(logged.info.experiment_id).name == "digits"
    expected = {
        "algorithm": "imde",
        "preset": "tuning",
        "seed": "4",
        "k": "2",
        "population_size": "10",
    }
    assert logged.data.params.items() >= expected.items()
    assert logged.data.tags.items() >= {"team": "1", "version.optuna": optuna.__version__}.items()
    assert store.history(logged, "value") == [(t.number + 1, t.value) for t in study.trials]
    assert store.steps(logged, "settlement_0/diversity")[-1:] == [35]
    assert store.steps(logged, "diversity") == store.steps(logged, "gini") == list(range(1, 36))
    assert store.history(logged, "best_value")[-1] == (35, study.best_value)
    assert json.loads(store.artifact(logged, "best_params.json").read_text()) == study.best_params
    (best,) = [text for key, text in logged.data.tags.items() if key.startswith("best.x_0_-")]
    assert best == str(study.best_params["x[0]"])
    table = store.client.load_table(logged.info.experiment_id, "trials.json")
    assert table["number"].tolist() == list(range(35))


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_variant_reports_its_traces(store, name):
    with MLflowTracker() as tracker:
        algorithm = make_algorithm(name, population_size=16)
        result = minimize(sphere, BOX, algorithm, max_evals=100, seed=0, callbacks=[tracker])
        optuna.create_study(sampler=SAMPLERS[name]()).optimize(bowl, 26, callbacks=[tracker])
    standalone, study = store.runs()
    assert store.history(standalone, "diversity") == [
        (r["nfev"], r["diversity"]) for r in result.history
    ]
    for logged, preset in ((standalone, "paper"), (study, "tuning")):
        assert logged.data.metrics.keys() >= COMMON | {OWN[name]}
        assert (logged.data.params["algorithm"], logged.data.params["preset"]) == (name, preset)


def test_long_runs_are_thinned_and_keep_their_ends(store):
    minimize(
        sphere, BOX, IMDE(population_size=8), max_evals=4004, callbacks=MLflowTracker(max_points=20)
    )
    steps = store.steps(store.only_run(), "gini")
    assert (steps[0], steps[-1]) == (8, 4004)
    assert 18 <= len(steps) <= 20
    study = optuna.create_study()
    study.add_trials([optuna.create_trial(value=1)] * 300)
    steps = store.steps(store.client.get_run(log_study(study, max_points=40)), "best_value")
    assert (steps[:20], steps[-1]) == (list(range(1, 21)), 300)
    assert 24 <= len(steps) <= 40


def test_a_study_shorter_than_a_generation(store):
    log_study(run(IMDESampler(preset="paper"), bowl, 5))
    assert store.steps(store.only_run(), "diversity") == [1, 2, 3, 4, 5]


def test_any_name_becomes_a_key(store):
    names = ["", ".", "..", "../a", "/a", "a/", "a//b", "a/./b", "a[", "a]", "a:b", "é\n", "\ud800"]
    names += ["a" * 300, "a" * 301]
    tags = {name: f"mine {place}" for place, name in enumerate(names)}
    minimize(sphere, BOX, max_evals=50, callbacks=[MLflowTracker(tags=tags)])
    assert set(tags.values()) <= set(store.only_run().data.tags.values())


def test_the_users_run_and_store_are_used_and_left_alone(store, tmp_path):
    own = StoreReader(store.path.rename(tmp_path / "own.db"))
    mlflow.set_tracking_uri(own.uri)
    with mlflow.start_run() as parent:
        with MLflowTracker(trial_runs=True) as tracker:
            optuna.create_study(sampler=IMDESampler()).optimize(
                bowl, 4, n_jobs=2, callbacks=[tracker]
            )
        assert (mlflow.active_run(), mlflow.get_tracking_uri()) == (parent, own.uri)
    (child,) = own.children(parent.info.run_id)
    assert child.info.experiment_id == parent.info.experiment_id
    assert [run.data.params.keys() for run in own.children(child.info.run_id)] == [{"x0", "x1"}] * 4
    assert not store.path.exists()


def test_a_change_of_sampler_shows(store):
    study = optuna.create_study()
    for sampler, latest in ((study.sampler, None), (IMDESampler(), "imde"), (study.sampler, None)):
        study.sampler = sampler
        with MLflowTracker() as tracker:
            study.optimize(bowl, 2, callbacks=[tracker])
        data = store.only_run().data
        assert (data.params["algorithm"], data.tags.get("latest.algorithm")) == (
            "TPESampler",
            latest,
        )


def test_a_plain_study_has_no_model_to_log(store):
    with pytest.warns(UserWarning, match="log_model"):
        log_study(run(IMDESampler(), bowl, 1), log_model=True)


inherited = []


def in_a_pool(way):
    study, tracker = optuna.create_study(), inherited.pop() if inherited else MLflowTracker()
    if way == "ask and tell":
        for _ in range(3):
            tracker(study, study.tell(trial := study.ask(), bowl(trial)))
    elif way == "threads":
        study.optimize(bowl, 3, n_jobs=2, callbacks=[tracker])
    else:
        with suppress(ZeroDivisionError):
            study.optimize(lambda t: bowl(t) / (3 - t.number), callbacks=[tracker])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_that_its_pool_terminates_has_stored_its_studies(store):
    with MLflowTracker() as tracker:  # whose block does not end the worker's runs
        inherited[:] = [tracker]
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.map(in_a_pool, ["ask and tell", "threads", "an error"])
    runs = store.runs()
    assert [run.info.status for run in runs] == ["FINISHED", "FINISHED", "FAILED"]
    assert [store.steps(run, "value") for run in runs] == [[1, 2, 3]] * 3
    assert ["recommended.x0" in run.data.tags for run in runs] == [False, True, True]
    assert [len(study.trials) for study in tracked_studies()] == [3, 3]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.filterwarnings("error:The MLflow")
def test_workers_that_start_on_a_new_store_share_one_run():
    def work():
        study = optuna.load_study(study_name="s", storage="sqlite:///s.db", sampler=IMDESampler())
        with MLflowTracker() as tracker:
            study.optimize(bowl, 15, callbacks=[tracker])

    optuna.create_study(storage="sqlite:///s.db", study_name="s")
    workers = [multiprocessing.get_context("fork").Process(target=work) for _ in range(3)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(300)
        assert worker.exitcode == 0
    store = StoreReader(Path("mlruns/mlflow.db").resolve())
    logged = store.only_run()
    assert store.steps(logged, "value") == list(range(1, 46))
    for key in COMMON:
        steps = [
            step for step in store.steps(logged, key) if step < 45
        ]  # the last can be corrected
        assert len(set(steps)) == len(steps) >= 3


def test_log_study_needs_only_the_stored_study(store):
    run(IMDESampler(seed=0, k=3), eventful, 20, storage="sqlite:///s.db", study_name="s")
    loaded = optuna.load_study(study_name="s", storage="sqlite:///s.db")
    run_id = log_study(loaded, trial_runs=True)
    assert log_study(loaded, trial_runs=True) == run_id
    assert len(store.children(run_id)) == 20
    assert "settlement_2/gini" in store.client.get_run(run_id).data.metrics
    with pytest.raises(ValueError, match="no finished trial"):
        log_study(optuna.create_study())


def test_autolog(store):
    original = optuna.Study.optimize
    autolog(experiment="auto")
    run(IMDESampler(), bowl, 12)
    run(optuna.samplers.RandomSampler(), bowl, 3)
    run(optuna.samplers.RandomSampler(), lambda t: (bowl(t), 1), 3, directions=["minimize"] * 2)
    minimize(sphere, BOX, "imde", max_evals=100)
    minimize(sphere, BOX, "jade", max_evals=100, callbacks=[MLflowTracker()])
    told = optuna.create_study(sampler=IMDESampler())
    told.tell(trial := told.ask(), bowl(trial))
    autolog(disable=True)
    run(IMDESampler(), bowl, 2)
    minimize(sphere, BOX, "imde", max_evals=100)

    assert optuna.Study.optimize is original
    algorithms = [logged.data.params["algorithm"] for logged in store.runs()]
    assert algorithms == ["imde", "RandomSampler", "RandomSampler", "imde", "jade", "imde"]
    assert {logged.info.status for logged in store.runs()} == {"FINISHED"}
    assert not mlflow.is_tracking_uri_set()


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, "KILLED"), (KeyError, "FAILED")])
def test_an_interrupted_run_is_flushed_and_marked(store, error, status):
    def objective(trial):
        if trial.number == 13:
            raise error
        return bowl(trial)

    def ask_and_tell():
        with Optimizer(BOX, "imde", callbacks=MLflowTracker()) as optimizer:
            optimizer.tell(sphere(optimizer.ask()))
            raise error

    with pytest.raises(error), MLflowTracker() as tracker:
        optuna.create_study(sampler=IMDESampler()).optimize(objective, 30, callbacks=[tracker])
    with pytest.raises(error):
        ask_and_tell()
    study, standalone = store.runs()
    assert (study.info.status, standalone.info.status) == (status, status)
    assert (len(store.steps(study, "value")), store.steps(standalone, "gini")) == (13, [50])


def test_a_tracker_that_is_never_closed_writes_anyway_and_ends_with_the_program(store):
    code = """
import optuna, optuna_de
from tests.samplers.objectives import bowl
study = optuna.create_study(sampler=optuna_de.IMDESampler())
study.optimize(bowl, 12, callbacks=[optuna_de.MLflowTracker()])
input()
"""
    process = start_python(code, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL)
    wait_until(lambda: any(len(store.steps(logged, "value")) == 12 for logged in store.runs()))
    process.communicate("\n", timeout=120)
    assert store.only_run().info.status == "FINISHED"


def test_a_store_that_cannot_be_used_is_refused_at_once(store):
    Path("notes.db").write_text("These notes are not a database, whatever their name suggests.")
    with pytest.raises(ValueError, match="Cannot use the MLflow store"):
        MLflowTracker(tracking_uri="sqlite:///notes.db")
    store.client.delete_experiment(store.client.create_experiment("gone"))
    with pytest.raises(ValueError, match="mlflow experiments restore"):
        MLflowTracker("gone")


def test_a_sampler_loads_no_heavy_library():
    code = "import sys; from optuna_de import IMDESampler; print(*sys.modules)"
    assert not {"mlflow", "pandas", "matplotlib", "sklearn"} & set(run_python(code).split())


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_ends_the_run_that_it_left_open(store):
    tracker = MLflowTracker()
    minimize(sphere, BOX, max_evals=50, callbacks=[tracker])  # so the parent has a thread
    worker = multiprocessing.get_context("fork").Process(
        target=lambda: optuna.create_study().optimize(bowl, 2, callbacks=[tracker]), daemon=True
    )
    worker.start()
    worker.join(120)
    _, forked = store.runs()
    assert (forked.info.status, store.steps(forked, "value")) == ("FINISHED", [1, 2])
