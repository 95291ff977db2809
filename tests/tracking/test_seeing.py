"""What helps a reader in the UI: names, the first metric, the picture and links."""

import json
from zipfile import ZipFile

import optuna
import pytest
from click.testing import CliRunner

from optuna_de import IMDE, IMDESampler, MIDESampler, MLflowTracker, log_study, minimize
from optuna_de.benchmarks import Problem, bench
from optuna_de.cli import main
from optuna_de.plots import tracked as plots
from tests.helpers import sphere


def study_of(values, sampler=None, tracker=None):
    study = optuna.create_study(sampler=sampler or IMDESampler(seed=0), direction="maximize")
    objective = lambda trial: 0 * trial.suggest_float("x", 0, 1) + values[trial.number]  # noqa: E731
    study.optimize(objective, n_trials=len(values), callbacks=[tracker] if tracker else [])
    return study


def test_names_hold_the_changed_settings_and_the_seed(store):
    with MLflowTracker() as tracker:
        for sampler in (IMDESampler(seed=4, k=1), MIDESampler(preset="paper")):
            study_of([1], sampler, tracker)
        minimize(sphere, [(0, 1)], IMDE(k=3), max_evals=60, seed=0, callbacks=[tracker])
        minimize(sphere, [(0, 1)], max_evals=60, callbacks=[tracker])
    assert {run.info.run_name for run in store.runs()} == {
        "IMDESampler k=1 seed 4",
        "MIDESampler preset=paper",
        "imde k=3 seed 0",
        "auto",
    }


def test_the_first_metric_is_the_best_and_not_the_last_value(store):
    study = study_of([float("nan"), -3, -5, 2, 1])
    log_study(study)
    study.add_trials([optuna.create_trial(value=value) for value in (1.5, 4, -9)])
    log_study(study)
    run = store.only_run()
    assert next(iter(run.data.metrics.items())) == ("best_so_far", 4)
    assert store.history(run, "best_so_far") == [(2, -3), (4, 2), (7, 4)]


def test_a_study_and_a_run_end_with_a_picture(store, drawing, monkeypatch):
    drawn, draw = [], plots.overview
    monkeypatch.setattr(plots, "overview", lambda *call: drawn.append(call[1]) or draw(*call))
    with MLflowTracker() as tracker:
        result = minimize(sphere, [(0, 1)], "imde", max_evals=150, seed=0, callbacks=[tracker])
        study_of([1, 3, 2, *[0] * 9], tracker=tracker)
    assert [list(curves) for curves in drawn] == [["Best value", "Diversity", "Gini index"]] * 2
    assert drawn[0]["Diversity"] == [(r["nfev"], r["diversity"]) for r in result.history]
    assert drawn[1]["Best value"] == [(1, 1), *((step, 3) for step in range(2, 13))]
    for run in store.runs():
        assert store.artifact(run, "overview.png").read_bytes().startswith(b"\x89PNG")


def test_a_picture_that_cannot_be_drawn_costs_nothing_else(store, drawing, monkeypatch):
    monkeypatch.setattr(plots, "overview", None)
    with pytest.warns(RuntimeWarning, match="overview.png, which cannot be drawn"):
        log_study(study_of([1]))
    assert store.only_run().info.status == "FINISHED"


def test_links_lead_to_a_server_without_its_login(server, drawing):
    tracker = MLflowTracker("linked", tracking_uri=server.uri.replace("//", "//me:SECRET@"))
    assert tracker.link is None
    with tracker:
        study_of([1], tracker=tracker)
    runs = f"{server.uri}/#/experiments/{server.runs('linked')[0].info.experiment_id}/runs"
    assert (
        tracker.link
        == f"{runs}/{tracker.run_id}/artifacts/summary.html?workflowType=machine_learning"
    )
    printed = CliRunner().invoke(main, f"ui --no-browser --tracking-uri {server.uri}").stdout
    assert printed == f"{runs}?workflowType=machine_learning\n"


def test_a_campaigns_view_finds_a_problem_of_any_name_and_its_run_holds_no_secret(store):
    problems = [Problem(name, sphere, [(0, 1)]) for name in ('Ann\'s "model"\\', "other")]
    options = {"max_evals": 50, "runs": 1, "report": False, "progress_bar": False}
    campaign = bench(problems, {"M(token='SECRET')": "de"}, tracker=MLflowTracker(), **options)
    run = store.client.get_run(campaign.run_id)
    (view,) = store.client.get_experiment(run.info.experiment_id).tags.values()
    condition = json.loads(json.loads(view)["state"])["searchFilter"]
    (shown,) = store.client.search_runs([run.info.experiment_id], condition)
    assert shown.data.params["problem"] == problems[0].name
    assert b"SECRET" not in store.artifact(run, "summary.html").read_bytes()
    assert b"SECRET" not in store.path.read_bytes()


def test_the_archive_that_a_campaign_uploads_holds_no_secret(tmp_path):
    problem = Problem("postgresql://ann:SECRET@db/sales", sphere, [(0, 1)])
    options = {"max_evals": 50, "runs": 1, "report": False, "progress_bar": False}
    campaign = bench(problem, {"M(token='SECRET')": "de"}, **options)
    with ZipFile(campaign.to_iohanalyzer(tmp_path / "runs.zip")) as archive:
        header = json.loads(archive.read("algorithm_1/IOHprofiler_f1.json"))
    assert header["function_name"] == "postgresql://ann:***@db/sales"
    assert header["algorithm"]["name"] == "M(token='***')"
