"""Campaigns and meta-tuning of samplers, on tuning tasks."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import optuna
import pandas as pd
import pytest
from optuna.distributions import FloatDistribution, IntDistribution
from optuna.pruners import HyperbandPruner, MedianPruner, NopPruner
from optuna.samplers import CmaEsSampler, RandomSampler, TPESampler
from sklearn.datasets import load_iris
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import cross_val_score
from sklearn.svm import SVC

from optuna_de import IMDE, IMDESampler, MIDESampler, MLflowTracker, meta_tune, plots
from optuna_de.benchmarks import Campaign, MetaTuning, RunResult, TuningTask, bench, classic, suite

QUICK = {"max_evals": 14, "runs": 2, "report": False, "progress_bar": False}


def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2 + trial.suggest_float("y", -5, 5) ** 2


BOWL = TuningTask("bowl", bowl)
HILL = TuningTask("hill", lambda trial: -7 - bowl(trial), direction="maximize")


@pytest.mark.parametrize(
    ("method", "label", "make"),
    [
        ("imde", "imde", IMDESampler),
        ("MIDE:n=9:preset=paper", "mide:population_size=9:preset=paper", None),
        (IMDE(k=1), "imde:k=1", partial(IMDESampler, k=1)),
        (
            "tpe:n_startup_trials=3",
            "tpe:n_startup_trials=3",
            partial(TPESampler, n_startup_trials=3),
        ),
        ("cmaes", "cmaes", CmaEsSampler),
        (TPESampler, "TPESampler", TPESampler),
        (lambda number: RandomSampler(number), "<lambda>", RandomSampler),
    ],
)
def test_a_run_is_the_study_of_its_seed_at_every_budget(method, label, make):
    make = make or partial(MIDESampler, population_size=9, preset="paper")
    run = bench(HILL, method, seed=5, **QUICK).runs_of(label, "hill")[1]
    study = optuna.create_study(sampler=make(seed=6), direction="maximize")
    study.optimize(HILL.objective, n_trials=14)
    expected = np.maximum.accumulate([trial.value for trial in study.trials]).tolist()
    assert [run.best_value(budget) for budget in range(1, 15)] == expected


def test_a_long_study_keeps_every_improvement_and_little_else():
    run = bench(BOWL, "random", runs=1, progress_bar=False, report=False).runs[0]
    study = optuna.create_study(sampler=RandomSampler(0))
    study.optimize(bowl, n_trials=100)
    expected = np.minimum.accumulate([trial.value for trial in study.trials]).tolist()
    assert [run.best_value(budget) for budget in range(1, 101)] == expected
    assert (run.nfev, len(run.trace) < 40) == (100, True)


def test_a_campaign_of_studies_in_mlflow(store):
    options = QUICK | {"max_evals": 25, "runs": 4, "report": True, "tracker": MLflowTracker()}
    campaign = bench([BOWL, HILL], ["random", "imde"], **options)
    values = campaign.best_values("imde", "hill")
    assert (values < -7).all()
    assert campaign.errors("imde", "hill") == pytest.approx(values.max() - values)
    row = campaign.summary().iloc[-1]
    assert (row["best"], row["worst"]) == (values.max(), values.min())
    assert campaign.ranking("imde")["wins/ties/losses"].to_dict() == {"imde": "", "random": "2/0/0"}
    assert all(part in str(campaign) for part in ("hill (maximize)", "imde wins", "2/0/0"))

    children = {child.info.run_name: child for child in store.children(campaign.run_id)}
    child = children["imde hill seed 3"]
    assert (len(children), child.data.params["preset"]) == (16, "tuning")
    assert child.data.metrics["best_value"] == child.data.metrics["final_value"] == values[3]
    assert store.steps(child, "diversity")[-1] == 25
    assert campaign.report.read_text().count("data:image/png") == 8
    runs = pd.read_csv(campaign.report.with_name("runs.csv"))
    assert runs["best_value"].tail(4).tolist() == pytest.approx(values)
    median = plots.convergence(campaign).axes[1].lines[1].get_ydata()[-1]
    assert median == np.median(campaign.errors("imde", "hill"))


def test_only_complete_feasible_trials_count():
    def objective(trial):
        trial.suggest_float("x", 0, 1)
        trial.set_constraint("limit", float(trial.number == 2))
        if trial.number == 1:
            trial.report(-9, 0)
            raise optuna.TrialPruned
        return [math.nan, None, -5, 3, math.inf, 2][trial.number]

    tasks = [TuningTask("mixed", objective), TuningTask("none", lambda trial: math.nan)]
    campaign = bench(tasks, ["imde", "random"], **QUICK | {"max_evals": 6, "report": True})
    best = [campaign.runs[0].best_value(budget) for budget in range(1, 7)]
    assert best == pytest.approx([math.nan] * 3 + [3, 3, 2], nan_ok=True)
    assert np.isinf(campaign.errors("imde", "none")).all()
    assert "imde and random tie" in str(campaign)


def test_workers_give_the_same_studies(dask_client):
    def values(jobs):
        methods = {"imde": "imde", "mine": lambda seed: RandomSampler(seed)}
        campaign = bench(suite("hpo", "cifar10"), methods, jobs=jobs, directory=None, **QUICK)
        return [run.best_value() for run in campaign.runs]

    assert values(2) == values(dask_client) == values(1)


def training(trial):
    """Five steps, or fewer if it is pruned."""
    loss = bowl(trial)
    for step in range(5):
        trial.report(loss + 1 / (step + 1), step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return loss


STEPS = {"max_steps": 42, "runs": 1, "progress_bar": False}


@pytest.mark.parametrize("pruner", [NopPruner(), MedianPruner(n_startup_trials=2), None])
def test_a_budget_in_steps_counts_the_trials_that_end_within_it(pruner):
    options = STEPS | {"pruner": pruner, "report": False}
    run = bench(TuningTask("net", training), "random", **options).runs[0]
    study = optuna.create_study(sampler=RandomSampler(0), pruner=pruner)
    study.optimize(training, n_trials=42)
    ends = np.cumsum([len(trial.intermediate_values) for trial in study.trials])
    values = [t.value if t.state.name == "COMPLETE" else math.inf for t in study.trials]
    expected = [np.min(values, where=ends <= steps, initial=math.inf) for steps in range(5, 43)]
    assert [run.best_value(steps) for steps in range(5, 43)] == expected
    assert run.nfev == 42


def test_a_trial_that_ends_past_the_budget_does_not_count():
    task = TuningTask("net", lambda trial: training(trial) * 0 - trial.number)
    campaign = bench(task, "random", report=False, **STEPS | {"max_steps": 14})
    assert campaign.runs[0].best_value() == -1


def test_each_label_has_its_pruner_and_reports_say_steps(store):
    pruners = {"whole": NopPruner(), "hyperband": HyperbandPruner()}
    methods, task = dict.fromkeys(pruners, "random"), TuningTask("net", training)
    campaign = bench(task, methods, pruner=pruners, tracker=MLflowTracker(), **STEPS)
    whole, pruned = campaign.runs
    assert len(pruned.trace) > len(whole.trace) == 9
    assert campaign.ecdf().index.name == plots.convergence(campaign).axes[0].get_xlabel() == "steps"
    assert all("42 steps" in text for text in (str(campaign), campaign.report.read_text()))
    params = [child.data.params for child in store.children(campaign.run_id)]
    logged = {(each["pruner"], each["max_steps"]) for each in params}
    assert logged == {("NopPruner", "42"), ("HyperbandPruner", "42")}


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        (BOWL, {"max_steps": 5, "max_evals": 5}, "not as both"),
        (BOWL, {"max_steps": 0}, "max_steps"),
        (BOWL, {"pruner": MedianPruner}, "an object"),
        (BOWL, {"pruner": {"tpe": NopPruner()}}, "'tpe'"),
        (BOWL, {"reuse": "yes"}, "reuse"),
        (classic("sphere", 2), {"max_steps": 5}, "tuning tasks"),
    ],
)
def test_bad_budgets_and_pruners(task, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bench(task, "imde", **options)


def test_an_estimator_makes_a_task():
    X, y = load_iris(return_X_y=True)
    task = TuningTask.from_estimator(SVC(), {"C": [-2, -1, 0.01]}, X, y, cv=3)
    with pytest.warns(FitFailedWarning, match="'C' parameter") as caught:
        campaign = bench(task, "imde", **QUICK | {"max_evals": 4, "runs": 1})
    assert len(caught) == 1
    assert campaign.directions == {"SVC": "maximize"}
    assert campaign.runs[0].best_value() == cross_val_score(SVC(C=0.01), X, y, cv=3).mean()
    with pytest.raises(ValueError, match="Invalid parameter 'see'"):
        TuningTask.from_estimator(SVC(), [{"see": [1, 2]}, {"C": [1]}, {"C": [2]}], X, y)


def test_the_hpo_suite_averages_the_recorded_trainings():
    from hpo_benchmarks import HPOBench, HPOLib, NASBench201

    tasks = {task.name: task for task in suite("hpo")}
    families = (HPOLib, HPOBench, NASBench201)
    assert tasks.keys() == {name for each in families for name in each.available_dataset_names}
    assert (tasks["naval_propulsion"].direction, tasks["cifar10"].direction) == (
        "minimize",
        "maximize",
    )
    params, table = {f"Op{i}": "nor_conv_3x3" for i in range(6)}, NASBench201("cifar10", seed=0)
    recorded = {table(params)["val_acc"] for _ in range(50)}
    value = tasks["cifar10"].objective(optuna.trial.FixedTrial(params))
    assert value == pytest.approx(np.mean(list(recorded)))


@pytest.mark.parametrize(
    ("problems", "method", "message"),
    [
        (BOWL, TPESampler(), "function of the seed"),
        (BOWL, lambda problem, max_evals, seed: None, "function of the seed"),
        (BOWL, lambda seed: "tpe", "must return an Optuna sampler"),
        (BOWL, "auto", "'tpe', 'random'"),
        (BOWL, "imde:seed=3", "A setting of imde"),
        (BOWL, "imde:preset=fast", "'tuning', 'paper'"),
        (BOWL, "random:k=1", "random has no settings"),
        (BOWL, "tpe:n_ei_candidates=many", "n_ei_candidates must be int, not 'many'"),
        (BOWL, "tpe:gamma=3", "gamma must be Callable"),
        (BOWL, [lambda seed: None, lambda seed: None], "in a dict by label"),
        (TuningTask("two", lambda trial: (1, 2)), "imde", r"one number, not \(1, 2\)"),
        (classic("sphere", 2), IMDESampler, "IMDESampler is a sampler"),
        (classic("sphere", 2), TPESampler(), "TPESampler is a sampler"),
        (bowl, "imde", "TuningTask"),
        (classic("sphere", 2), "tpe", "is a sampler"),
        ([BOWL, classic("sphere", 2)], "imde", "a campaign for each"),
    ],
)
def test_bad_campaigns_of_studies(problems, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bench(problems, method, **QUICK)


def test_a_setting_of_the_wrong_type_is_a_refusal_that_commands_show():
    with pytest.raises(ValueError, match="True or False"):
        bench(BOWL, "imde:cost_aware=maybe", **QUICK)


def campaign_of(**best_values):
    return Campaign(
        [
            RunResult(label, "t", seed, 0, 1, 0, [{"nfev": 1, "best_value": v}], None, "minimize")
            for label, values in best_values.items()
            for seed, v in enumerate(values)
        ]
    )


def test_one_task_is_judged_by_its_runs_and_shown_with_the_digits_that_differ():
    values = 1e6 + np.arange(5) / 100
    summary = str(campaign_of(far=values + 0.1, best=values, near=values + 0.005))
    assert all(part in summary for part in ("not significantly ahead of near", "p = 0.69"))
    assert "1000000.12" in summary
    assert "holm" not in summary


def test_runs_without_a_result_rank_last_and_are_counted():
    nan = math.nan
    campaign = campaign_of(most=[0, nan, nan], poor=[5, 6, nan], good=[1, 2, nan], all=[9, 9, 9])
    assert campaign.ranking()["mean_rank"].to_dict() == {"all": 1, "good": 2, "poor": 3, "most": 4}
    assert "On t, 2 of most's 3 and 1 of poor's 3 and 1 of good's 3 runs found no" in str(campaign)


def test_an_objective_that_returns_nothing_is_named():
    options = {"sweep": {"k": [1]}, "max_evals": 1, "runs": 1, "progress_bar": False}
    with pytest.warns(UserWarning, match="'mute' returned only None"):
        tuning = meta_tune("imde", TuningTask("mute", lambda trial: None), **options)
    assert "On mute, half the runs or more found no value" in str(tuning)


def test_studies_on_threads_leave_optunas_log_as_it_was(request):
    request.addfinalizer(partial(optuna.logging.set_verbosity, optuna.logging.get_verbosity()))
    optuna.logging.set_verbosity(optuna.logging.INFO)
    first_runs, second_runs = threading.Event(), threading.Event()

    def early(trial):
        first_runs.set()
        return second_runs.wait(30)

    def late(trial):
        second_runs.set()
        first.result()
        return optuna.logging.get_verbosity()

    with ThreadPoolExecutor(1) as pool:
        options = QUICK | {"max_evals": 1, "runs": 1, "directory": None}
        first = pool.submit(bench, TuningTask("early", early), "random", **options)
        first_runs.wait(30)
        (run,) = bench(TuningTask("late", late), "random", **options).runs
    assert run.best_value() == optuna.logging.ERROR
    assert optuna.logging.get_verbosity() == optuna.logging.INFO


def test_a_score_on_tasks_is_cliffs_delta():
    # Of the nine pairs, 3 > 2 is the one loss, 4 > 2 the other, 4 = 4 a tie, and six are wins.
    values = iter([2, 4, np.nan, 1, 3, 4])  # the default's runs come first
    task = TuningTask("t", lambda trial: next(values, 0))
    options = {"max_evals": 1, "runs": 3, "directory": None, "progress_bar": False}
    row = meta_tune("tpe", task, sweep={"n_startup_trials": [5]}, **options).table.iloc[0]
    assert (row["score"], row["best_value/t"]) == (pytest.approx((2 - 6) / 9), 3)
    assert row["score_se"] == pytest.approx(np.std([1 / 3, 1.5 / 3, 1.5 / 3], ddof=1) / 3**0.5)


def test_a_winner_with_more_regret_is_pointed_out():
    table = pd.DataFrame({"k": [1, 2], "score": [-0.2, 0], "regret_ratio": [1.3, 1]})
    best = {"k": 1}
    tuning = MetaTuning(table, ["k"], best, {"k": 2}, -0.2, 0.01, True, None, best_swept=best)
    assert "1.3 times" in str(tuning)
    table["regret_ratio"] = [0.7, 1]
    assert "0.7 times" not in str(tuning)


def test_a_sweep_on_tasks_ignores_offset_unit_and_direction(store):
    def tuned(task, **more):
        sweep, options = {"n_startup_trials": [5, 99]}, {"max_evals": 30, "progress_bar": False}
        return meta_tune("tpe:n_startup_trials=99", task, sweep=sweep, **options, **more)

    tuning = tuned(BOWL, tracker=MLflowTracker())
    assert tuning.best_swept == {"n_startup_trials": 5}
    assert tuning.table["score"].tolist() == [pytest.approx(-0.6, abs=0.4), 0]
    assert "chance of losing" in str(tuning)
    logged = [run.data.metrics["best_value/bowl"] for run in store.children(tuning.run_id)]
    assert sorted(logged) == tuning.table["best_value/bowl"].tolist()
    mirrored = tuned(TuningTask("bowl", lambda trial: 5 - 1e-9 * bowl(trial), "maximize"))
    assert mirrored.table["score"].tolist() == tuning.table["score"].tolist()
    assert tuning.table["regret_ratio"][0] < tuning.table["regret_ratio"][1] == 1
    assert np.allclose(mirrored.table["regret_ratio"], tuning.table["regret_ratio"], rtol=0.01)
    assert (mirrored.fresh_score, mirrored.p_value) == (tuning.fresh_score, tuning.p_value)


def test_a_search_on_tasks_starts_from_the_presets_settings():
    options = {"n_trials": 3, "max_evals": 4, "runs": 1, "progress_bar": False}
    space = {"population_size": IntDistribution(4, 8), "d_i": FloatDistribution(0, 1)}
    tuning = meta_tune("de-edm:d_i=0.5", HILL, search=space, **options)
    assert tuning.default == {"population_size": 10, "d_i": 0.5}
    assert len(tuning.table) == 3
