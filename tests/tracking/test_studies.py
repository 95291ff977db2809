"""Studies come back from MLflow as they went in, and a run names its sources."""

import ast
import math
import threading
from contextlib import suppress
from pathlib import Path

import optuna
import pytest
from optuna.samplers import RandomSampler
from sklearn.datasets import load_iris
from sklearn.tree import DecisionTreeClassifier

from optuna_de import DESearchCV, IMDESampler, MLflowTracker, log_study, minimize, tracked_studies
from optuna_de.legacy.runs import upgraded_table
from optuna_de.study.optuna_api import constraints_of, set_constraint
from optuna_de.study.outcomes import outcome
from tests.helpers import sphere


def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2 + trial.suggest_float("y", -5, 5) ** 2


def awkward(trial):
    x = trial.suggest_float("x", 0, 1)
    trial.suggest_int("count", 1, 9)
    trial.suggest_categorical("text", ["1", "2.5", "None", "__import__('os')"])
    trial.suggest_categorical("depth", [None, 3, 0.5])
    trial.suggest_categorical("layers", [(16,), (32, (8, 8)), "(16,)"])
    if trial.suggest_categorical("flag", [True, False]):
        trial.suggest_categorical("weights", [None, "balanced"])
    set_constraint(trial, "size", x - 0.7)
    if trial.number % 5 == 1:
        trial.report(x, trial.number)
        raise optuna.TrialPruned
    return {2: math.nan, 3: math.inf}.get(trial.number, x)


def ran(objective=bowl, trials=6, **options):
    study = optuna.create_study(**{"sampler": RandomSampler(0)} | options)
    study.optimize(objective, trials)
    return study


def typed(params):
    return {name: (type(value), value) for name, value in params.items()}


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_trials_come_back_with_their_types_and_their_rank(store, capsys):
    study = ran(awkward, 30, direction="maximize", study_name="week 1")
    run_id = log_study(study, "churn")
    (read,) = tracked_studies("churn")
    assert "Downloading" not in capsys.readouterr().err
    assert (read.study_name, read.direction) == ("week 1", study.direction)
    assert read.user_attrs == {"run_id": run_id}
    assert {t.state.name for t in read.trials} == {"COMPLETE", "PRUNED", "FAIL"}
    for back, trial in zip(read.trials, study.trials, strict=True):
        assert typed(back.params) == typed(trial.params)
        assert (back.state, outcome(back, -1)) == (trial.state, outcome(trial, -1))
        assert constraints_of(back) == constraints_of(trial)


def test_only_studies_are_read_from_every_page(store, monkeypatch):
    front = ran(lambda trial: (bowl(trial), trial.number), directions=["minimize", "maximize"])
    with MLflowTracker(trial_runs=True) as tracker:
        minimize(sphere, [(-1, 1)], max_evals=100, callbacks=[tracker])
        study = optuna.create_study(sampler=RandomSampler(0))
        study.optimize(
            lambda t: len(t.suggest_categorical("direction", ["minimize"])), 2, callbacks=[tracker]
        )
    log_study(front)
    search_runs = type(store.client).search_runs
    monkeypatch.setattr(
        type(store.client),
        "search_runs",
        lambda *given, **options: search_runs(*given, **options | {"max_results": 1}),
    )
    first, second = tracked_studies()
    assert [t.params for t in first.trials] == [{"direction": "minimize"}] * 2
    assert second.directions == front.directions
    assert [t.values for t in second.trials] == [t.values for t in front.trials]
    assert first.study_name == "RandomSampler" != second.study_name


def test_studies_come_back_through_a_server(gateway):
    study = ran()
    log_study(study, "read back", tracking_uri=gateway.uri)
    (read,) = tracked_studies("read back", tracking_uri=gateway.uri)
    assert read.best_params == study.best_params
    refused = []
    gateway.before = lambda r: (refused.append(r) or 503) if r.path.endswith(".json") else None
    with pytest.warns(UserWarning, match="Left out 1 run"):
        assert tracked_studies("read back", tracking_uri=gateway.uri) == []
    assert len(refused) == 4  # MLflow's own retries would sleep for minutes


def test_a_search_has_the_estimators_values(store):
    space = [{"max_depth": [1, 2, 4]}, {"max_features": [None, "sqrt"], "max_depth": [None]}]
    search = DESearchCV(DecisionTreeClassifier(), space, cv=2, tracker=MLflowTracker("trees"))
    search.fit(*load_iris(return_X_y=True))
    (read,) = tracked_studies("trees")
    assert [t.params for t in read.trials] == search.cv_results_["params"]
    assert read.best_value == search.best_score_


def test_a_first_time_user_gets_no_studies_and_the_reason(store):
    with pytest.warns(UserWarning, match="no MLflow store at .*other.db"):
        assert tracked_studies("churn", tracking_uri="sqlite:///other.db") == []
    assert not Path("other.db").exists()
    MLflowTracker("churn")
    with pytest.warns(UserWarning, match=r"no experiment 'chrun' \(did you mean 'churn'"):
        assert tracked_studies("chrun") == []
    with pytest.warns(UserWarning, match="'churn' has none finished"):
        assert tracked_studies("churn") == []
    assert store.client.get_experiment_by_name("chrun") is None


def test_a_damaged_table_costs_only_its_own_run(store):
    for name in ("damaged", "sound"):
        log_study(ran(study_name=name))
    store.client.log_text(store.runs()[0].info.run_id, '{"columns": ', "trials.json")
    with pytest.warns(UserWarning, match="Left out 1 run .* 'damaged'"):
        assert [study.study_name for study in tracked_studies()] == ["sound"]


def test_a_program_that_is_stopped_and_resumed_has_the_same_sources(store):
    log_study(ran(trials=12, study_name="week 1"), "churn")

    def program(storage, stop=None):
        def objective(trial):
            return bowl(trial) + 1

        def interrupt(study, trial):
            if trial.number == stop:
                raise KeyboardInterrupt

        sampler = IMDESampler(seed=0, source_studies=tracked_studies("churn"))
        study = optuna.create_study(
            storage=storage, sampler=sampler, study_name="week 2", load_if_exists=True
        )
        with suppress(KeyboardInterrupt), MLflowTracker("churn") as tracker:
            study.optimize(objective, 8 - len(study.trials), callbacks=[tracker, interrupt])
        return [trial.params for trial in study.trials]

    unstopped = ran(
        lambda trial: bowl(trial) + 1,
        8,
        sampler=IMDESampler(seed=0, source_studies=tracked_studies("churn")),
    )
    storage = optuna.storages.InMemoryStorage()
    assert len(program(storage, stop=3)) == 4
    assert len(tracked_studies("churn", include_unfinished=True)) == 2
    assert program(storage) == [trial.params for trial in unstopped.trials]


@pytest.mark.parametrize("is_live", [True, False])
def test_a_run_records_fifty_sources_with_long_names_and_their_weights(store, is_live):
    names = [f"{'churn of the northern region, ' * 8}week {week}" for week in range(50)]
    sources = [ran(study_name=name) for name in names]
    storage, sampler = optuna.storages.InMemoryStorage(), IMDESampler(source_studies=sources)
    study = optuna.create_study(storage=storage, sampler=sampler)
    with MLflowTracker() as tracker:
        study.optimize(bowl, 6, callbacks=[tracker] * is_live)
    if not is_live:
        log_study(optuna.load_study(study_name=None, storage=storage))
    run = store.only_run()
    listed = ast.literal_eval(run.data.params["source_studies"])
    assert [(name[:9], name[-7:]) for name in listed] == [(name[:9], name[-7:]) for name in names]
    weights = {key: w for key, w in run.data.metrics.items() if key.startswith("source_weight_")}
    assert weights.keys() == {f"source_weight_{place}" for place in range(50)}
    assert all(0 <= weight <= 1 for weight in weights.values())


def test_a_server_whose_database_is_away_is_refused_without_mlflows_retries(gateway, impatient):
    gateway.before = lambda request: None if request.path == "/health" else 503
    with pytest.raises(ValueError, match="Cannot use"):
        tracked_studies(tracking_uri=gateway.uri)


@pytest.mark.parametrize("is_known", [False, True])
def test_a_server_that_is_silent_is_given_up(gateway, request, is_known):
    if is_known:
        MLflowTracker(tracking_uri=gateway.uri)
    request.getfixturevalue("impatient")
    released = threading.Event()
    gateway.before = lambda _: released.wait() and 503
    try:
        with pytest.raises(ValueError, match="does not answer"):
            tracked_studies(tracking_uri=gateway.uri)
    finally:
        released.set()


def upgraded(directions, best, count=math.inf, **columns):
    cells = enumerate(zip(*columns.values(), strict=True))
    rows = [
        {"number": number, "state": "COMPLETE"} | dict(zip(columns, row, strict=True))
        for number, row in cells
    ]
    return upgraded_table(rows, {"version.optuna-de": "0.2.0"}, directions, lambda: (best, count))


def test_an_empty_cell_of_an_old_table_is_none_unless_a_choice_explains_it():
    rows = upgraded(
        ["minimize"],
        [{"value": 1}],
        value=[1, 2, 3, 4],
        params_kind=["a", "b", "a", "b"],
        params_degree=[2, None, 3, None],
        params_depth=[None, None, 4, 8],
    )
    assert [row["none_params"] for row in rows] == ['["depth"]'] * 2 + ["[]"] * 2


def test_a_trial_of_an_old_table_that_beats_the_feasible_ones_is_infeasible():
    # The last trial came after that record.
    rows = upgraded(["maximize"], [{"value": 7}], 4, value=[5, 9, 7, 1, 10])
    assert [row["number"] for row in rows if "constraints_0" in row] == [1]
    front = [{"value_0": 1, "value_1": 1}, {"value_0": 3, "value_1": 5}]
    rows = upgraded(["minimize", "maximize"], front, value_0=[1, 3, 2, 4], value_1=[1, 5, 4, 2])
    assert [row["number"] for row in rows if "constraints_0" in row] == [2]
