"""The benchmark of real trainings trains what it says, and counts its budgets fairly."""

import math
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

from tuning.regret import Scale, ratios
from tuning.trainings.__main__ import main
from tuning.trainings.models import MODELS
from tuning.trainings.network import Network
from tuning.trainings.report import budget_to_match
from tuning.trainings.rows import Rows, Split
from tuning.trainings.study import Outcome, figures, run_study
from tuning.trainings.suites import CURVES, REAL, SUITES


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_gradient_is_that_of_the_loss(outputs):
    rng, network = np.random.default_rng(0), Network([4, 6, 5, outputs], [0, 0], 0, seed=0)
    rows = Rows(rng.normal(size=(9, 4)).astype("f4"), rng.integers(3, size=9))
    direction = rng.normal(size=len(network.weights)).astype("f4")
    slope = network.gradient(rows.x, rows.y.astype("f4") if outputs == 1 else rows.y) @ direction
    network.weights += 1e-4 * direction
    ahead = network.loss(rows)
    network.weights -= 2e-4 * direction
    halved = 2 if outputs == 1 else 1
    assert (ahead - network.loss(rows)) / 2e-4 / halved == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize("model", MODELS)
def test_a_model_learns_and_a_trial_can_be_trained_again(model):
    if model.startswith("lightgbm"):
        pytest.importorskip("lightgbm")
    x, y = load_breast_cancer(return_X_y=True)
    parts = (Rows(scale(x).astype("f4")[start::3], y[start::3]) for start in range(3))
    task = MODELS[model](f"{model}/cancer", Split(*parts, classes=2))
    study, outcomes = run_study(task, optuna.samplers.RandomSampler(0), seed=7, budget=6)
    again = task.train(study.best_params, task.seed(7, study.best_trial.number))
    assert (again.curve, again.held_out) == outcomes[study.best_trial.number][1:]
    assert again.held_out < 0.35


def test_no_task_or_table_is_in_both_splits():
    for suite in SUITES.values():
        assert not set(suite.tasks("tune")) & set(suite.tasks("report"))
    tune, report = ({name.split("/")[1] for name in REAL.tasks(s)} for s in ("tune", "report"))
    assert not tune & report


def test_a_trial_counts_once_its_steps_fit_in_the_budget():
    task = MODELS["adam"]  # of 20 steps
    outcomes = [Outcome({}, [1.0] * 10), Outcome({}, [5.0] * 20, 6), Outcome({}, [3.0] * 20, 4)]
    outcomes += [Outcome({}, [math.nan] * 20), Outcome({}, [9.0] * 11), Outcome({}, [1.0] * 20, 2)]
    expected = {"loss@1": math.inf, "loss@3": 3, "loss@5": 3, "loss@7": 1, "held_out@5": 4}
    assert figures(task, outcomes, 7) == expected | {"median": 3, "trials": 6}


def test_a_ratio_is_a_geometric_mean_and_names_the_tasks_lost_beyond_chance():
    losses = {"ours": {"a": 0.099, "b": 0.399}, "peer": {"a": 0.799, "b": 0.199}}
    runs = {(m, t, seed): v for m in losses for t, v in losses[m].items() for seed in range(3)}
    column = pd.Series(runs).rename_axis(["method", "task", "seed"])
    ours = ratios(column, dict.fromkeys("ab", Scale(0, 1)), "peer").loc["ours"]
    assert (ours["ratio"], ours["lost"]) == (pytest.approx(0.5), "b")


def test_the_budget_that_matches_a_regret_is_interpolated():
    regrets = pd.Series({10: 0.4, 40: 0.1})
    assert budget_to_match(regrets, 0.2) == pytest.approx(20)
    assert math.isnan(budget_to_match(regrets, 0.05))


def test_the_commands_run_and_compare_recorded_trainings(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    ranks = np.linspace(0, 1, 30)[:, None]
    losses = (ranks[..., None] + 1 / np.arange(1, 5)).repeat(2, axis=1)
    Path("data").mkdir()
    np.savez("data/made.npz", **{"up.names": ["x"], "up.x": ranks, "up.losses": losses})
    monkeypatch.setitem(CURVES.splits, "tune", {"made": "up"})
    where = ["--suite", CURVES.name, "--split", "tune", "--results", "runs"]
    options = ["--data", "data", "--budget", "5", "--seeds", "3", "--jobs", "1"]
    methods = ["random", "random+halving"]
    assert CliRunner().invoke(main, ["run", *methods, *options, *where]).exit_code == 0
    trials = CURVES.store("tune", Path("runs")).read()["trials"]
    assert trials["random"].max() == 5 < trials["random+halving"].max()
    shown = CliRunner().invoke(main, ["tables", "--against", "random", *where])
    assert (shown.exit_code, shown.output.count("random+halving")) == (0, 2)
