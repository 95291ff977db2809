import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from optuna.distributions import IntDistribution

from optuna_de import DE, IMDE, IMDESampler, MLflowTracker, meta_tune, minimize, plots
from optuna_de.benchmarks import Problem, bench, engineering, suite
from tests.helpers import sphere
from tests.samplers.objectives import bowl, run

PROBLEMS = suite("classic", ["sphere", "rastrigin"], dim=3)
QUICK = {"max_evals": 600, "runs": 4, "progress_bar": False}


def random_search(problem, max_evals, seed):
    rng = np.random.default_rng(seed)
    while True:
        problem(rng.uniform(*np.transpose(problem.bounds), (70, problem.dim)))


def test_a_campaign_in_mlflow(store):
    algorithms = {"<b>imde</b>": IMDE(k=1, population_size=10), "=cmd()": random_search}
    campaign = bench(PROBLEMS, algorithms, tracker=(tracker := MLflowTracker()), **QUICK)
    assert {run.nfev for run in campaign.runs if run.error} == {600}
    assert campaign.ranking()["wins/ties/losses"].tolist() == ["", "2/0/0"]
    children = store.children(campaign.run_id)
    first = next(c for c in children if c.info.run_name == "<b>imde</b> rastrigin seed 2")
    assert (len(children), first.data.params["k"]) == (16, "1")
    assert first.data.metrics["final_error"] == campaign.errors("<b>imde</b>", "rastrigin")[2]
    assert 20 < len(store.steps(first, "diversity")) <= 25

    parent = store.client.get_run(campaign.run_id)
    page = store.artifact(parent, "report.html").read_text()
    assert page.count("data:image/png") == 7
    assert "In 3 dimensions: sphere, rastrigin." in page
    assert "<b>" not in page
    assert tracker.link.endswith(
        f"{campaign.run_id}/artifacts/summary.html?workflowType=machine_learning"
    )
    first_screen = store.artifact(parent, "summary.html").read_text()
    assert (
        "<h1>&lt;b&gt;imde&lt;/b&gt; wins, significantly ahead of =cmd() on 2 of 2" in first_screen
    )
    assert parent.data.tags["mlflow.note.content"].startswith(
        "&#60;b&#62;imde&#60;&#47;b&#62; wins"
    )
    assert set(pd.read_csv(store.artifact(parent, "summary.csv"))["algorithm"]) == {
        "<b>imde</b>",
        "'=cmd()",
    }


def test_a_stopped_campaign_redoes_nothing(store):
    evaluated, limit = [], [5 * 630]  # a run evaluates nine batches of 70

    def function(x):
        if len(evaluated) >= limit[0]:
            raise KeyboardInterrupt
        evaluated.extend(x)
        return sphere(x)

    def campaign(**options):
        problems = [Problem(name, function, [(-1, 1)] * 3, -1) for name in "abc"]
        return bench(problems, random_search, report=False, reuse=True, **QUICK, **options)

    with pytest.raises(KeyboardInterrupt):
        campaign(tracker=MLflowTracker())
    assert store.runs()[0].info.status == "KILLED"
    limit[0] = 10**6
    resumed = campaign(tracker=MLflowTracker())
    assert len(evaluated) // 630 == len(store.children(resumed.run_id)) == 12
    assert len(store.runs()) == 13

    next(Path("mlruns/campaigns/runs").glob("*-3.json")).write_text("{cut")
    campaign()
    assert len(evaluated) // 630 == 13


def test_workers_give_the_same_campaign(dask_client):
    def errors(jobs):
        campaign = bench(
            [*PROBLEMS, engineering("spring")], ["imde", "jade"], jobs=jobs, directory=None, **QUICK
        )
        return [run.error for run in campaign.runs]

    assert errors(2) == errors(dask_client) == errors(1)


def test_a_solver_is_credited_only_with_feasible_points():
    spring = engineering("spring")
    campaign = bench(spring, lambda problem, *_: problem([0.05, 0.25, 2]), **QUICK)
    assert np.isinf(campaign.errors("<lambda>", "spring")).all()
    assert "inf" in str(campaign)


@pytest.mark.parametrize(
    ("point", "error"), [([0.0, 1.5], 3), ([1.5, -9.0], 3), ([1.5, 2.5], 3), ([1 - 1e-15, 1.0], 2)]
)
def test_a_solver_is_credited_only_with_points_within_the_bounds(point, error):
    tent = Problem("tent", lambda x: (1.5 - abs(x - 1.5)).sum(axis=1), [(1, 2)] * 2, 0)
    campaign = bench(tent, lambda problem, *_: problem([[1.5, 1.5], point]), report=False, **QUICK)
    assert {(round(run.error, 9), run.nfev) for run in campaign.runs} == {(error, 2)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PROBLEMS, ["de", DE()]), "'de' is given twice"),
        (([], "de"), "at least one problem"),
        ((["sphere"], "de"), "must be Problem objects"),
        ((PROBLEMS, lambda *_: None), "evaluated nothing"),
    ],
)
def test_bad_campaigns(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bench(*arguments, **QUICK)


@pytest.mark.parametrize(
    ("default", "own", "score"),
    [(1e10, 1e9, -1), (1e-2, 1e-3, -1), (0, 0, 0), (5, 0, -3), (np.inf, np.inf, 0)],
)
def test_no_function_dominates_a_score(default, own, score):
    errors = {4: default, 5: own}  # by the population's size
    problem = Problem("p", lambda x: np.full(len(x), errors[len(x)]), [(0, 1)], optimum=0)
    options = QUICK | {"max_evals": 20, "runs": 1, "directory": None}
    tuning = meta_tune("de:n=4", problem, sweep={"population_size": [5]}, **options)
    assert tuning.table["score"][0] == pytest.approx(score)


def test_a_sweep_finds_a_better_setting_and_confirms_it(store):
    options = QUICK | {"tracker": MLflowTracker(), "runs": 5}
    tuning = meta_tune(DE(f=1.9, population_size=12), PROBLEMS, sweep={"f": [0.6, 1.9]}, **options)
    assert (tuning.best, tuning.default, tuning.significant) == ({"f": 0.6}, {"f": 1.9}, True)
    assert tuning.table["score"].tolist() == [pytest.approx(-2, abs=1), 0]
    assert "significantly better than the default, f=1.9" in str(tuning)
    logged = {
        run.data.params["f"]: run.data.metrics["score"] for run in store.children(tuning.run_id)
    }
    assert logged == dict(zip(["0.6", "1.9"], tuning.table["score"], strict=True))
    bars = {
        run.data.params["f"]: run.data.metrics["times_better"]
        for run in store.children(tuning.run_id)
    }
    assert bars["0.6"] > 10 * bars["1.9"] == 10
    parent = store.client.get_run(tuning.run_id)
    assert (
        "<h1>f=0.6 wins, significantly better" in store.artifact(parent, "summary.html").read_text()
    )
    assert pd.read_csv(store.artifact(parent, "settings.csv"))["compared with"][0] == "f=1.9"
    assert (
        store.artifact(parent, "sensitivity.png").read_bytes()
        == (tuning.folder / "sensitivity.png").read_bytes()
    )
    seeds = [
        pd.read_json(path, typ="series")["seed"] for path in Path("mlruns/campaigns/runs").iterdir()
    ]
    assert sorted(seeds) == sorted([*range(10)] * 4)
    assert plots.sensitivity(tuning).axes[0].get_xlabel() == "f"


def test_a_winner_by_chance_leaves_the_default_as_the_best():
    sweep, problem = {"f": [0.48, 0.49, 0.51, 0.52]}, suite("classic", "rastrigin", dim=3)
    tuning = meta_tune("de", problem, sweep=sweep, max_evals=400, progress_bar=False)
    assert (tuning.best, tuning.significant) == ({"f": 0.5}, False)
    assert tuning.best_swept == {"f": tuning.table["f"][tuning.table["score"].idxmin()]}
    assert f"f={tuning.best_swept['f']}" in str(tuning)


def test_a_sweep_of_worse_settings_leaves_the_default_as_the_best():
    options = QUICK | {"runs": 5, "directory": None}
    tuning = meta_tune(DE(population_size=12), PROBLEMS, sweep={"f": [1.9]}, **options)
    assert (tuning.best, tuning.best_swept, tuning.significant) == ({"f": 0.5}, {"f": 1.9}, True)


@pytest.mark.parametrize("function", [lambda x: sphere(x) - 50, lambda x: 1e-10 * sphere(x)])
def test_a_problem_that_is_given_no_optimum_is_never_solved(function):
    campaign = bench(Problem("p", function, [(-5, 5)] * 3), "de", report=False, **QUICK)
    assert {run.nfev for run in campaign.runs} == {600}
    assert "success_rate" not in campaign.summary()


def test_a_search_skips_settings_that_do_not_fit_together():
    space = {"k": IntDistribution(1, 6), "population_size": IntDistribution(6, 30)}
    table = meta_tune("imde", PROBLEMS[0], search=space, n_trials=12, **QUICK | {"runs": 2}).table
    assert 3 < len(table) < 12
    assert (table["population_size"] >= 4 * table["k"]).all()


@pytest.mark.parametrize(
    ("draw", "label"),
    [
        (plots.convergence, "best value"),
        (plots.diversity, "diversity"),
        (plots.exploration, "per cent"),
        (plots.gini_and_cr, "Gini index and CR"),
        (plots.f_against_diversity, "F"),
    ],
)
def test_pictures_of_results_studies_and_campaigns(draw, label):
    result = minimize(sphere, [(-1, 1)] * 2, "imde", max_evals=300, seed=0)
    campaign = bench(PROBLEMS, {"$\\bad$": "imde"}, directory=None, **QUICK)
    for source, panels in ((result, 1), (run(IMDESampler(seed=0), bowl, 25), 1), (campaign, 2)):
        figure = draw(source)
        figure.savefig(io.BytesIO(), dpi=20)
        assert len(figure.axes) == panels
        assert figure.axes[0].has_data()
    assert draw(result).axes[0].get_ylabel() == label


def test_convergence_draws_the_median():
    campaign = bench(PROBLEMS, "imde", directory=None, **QUICK)
    line = plots.convergence(campaign).axes[1].lines[0]
    assert line.get_ydata()[-1] == np.median(campaign.errors("imde", "rastrigin"))
    with pytest.raises(ValueError, match="Only IMDE"):
        plots.f_against_diversity(minimize(sphere, [(0, 1)], "de", max_evals=200))
