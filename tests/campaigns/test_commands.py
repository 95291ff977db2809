"""`optuna-de bench` and `optuna-de meta-tune`."""

import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from optuna_de.cli import main, specs


def invoke(command, exit_code=0):
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result


def test_bench(store):
    output = invoke(
        "bench --functions sphere,ackley --dim 3 --algorithms imde:k=3,jade "
        "--max-evals 400 --runs 2"
    ).stdout
    assert "imde:k=3" in output
    assert Path(output.split("Report: ")[1].splitlines()[0]).is_file()
    assert len(store.runs()) == 1 + 8
    view = saved_view(store, output)
    shown = store.client.search_runs(["1"], view["searchFilter"], order_by=[view["orderByKey"]])
    assert [run.info.run_name for run in shown] == [
        f"{label} sphere seed {seed}" for label in ("imde:k=3", "jade") for seed in (0, 1)
    ]
    assert len({run.data.tags["mlflow.runColor"] for run in shown}) == 2
    assert view["compareRunCharts"][0]["metricKey"] == "error"


def test_bench_says_what_it_reuses_and_can_reuse_nothing(store):
    command = "bench --functions sphere --dim 2 --algorithms de:n=5 --max-evals 10 --runs 1"
    said = [invoke(f"{command} {flag}").stderr for flag in ("", "", "--reuse", "--no-reuse")]
    assert ["Reused 1 of 1 run" in each for each in said] == [False, True, True, False]
    assert len(store.runs()) == 2 * 2  # the new runs have a parent of their own


def saved_view(store, output):
    """What the description links to, of the run whose page the last line opens."""
    link = r"http://127.0.0.1:5000/#/experiments/(\d+)/runs/(\w+)/artifacts/summary.html\?.*"
    experiment, run_id = re.fullmatch(link, output.splitlines()[-1]).groups()
    description = store.client.get_run(run_id).data.tags["mlflow.note.content"]
    key = re.search(r"viewStateShareKey=(\w+)", description)[1]
    tag = store.client.get_experiment(experiment).tags[f"mlflow.sharedViewState.{key}"]
    return json.loads(json.loads(tag)["state"])


def test_bench_and_meta_tune_on_tuning_tasks(store):
    options = "--suite hpo --functions cifar10 --max-evals 3 --runs 1"
    assert "cifar10 (maximize)" in invoke(f"bench --algorithms imde:k=1,tpe {options}").stdout
    output = invoke(f"meta-tune de-edm --sweep d_i=0,0.3 {options}").stdout
    shown = store.client.search_runs(["1"], saved_view(store, output)["searchFilter"])
    assert {(run.data.params["d_i"], run.data.params["preset"]) for run in shown} == {
        ("0", "tuning"),
        ("0.3", "tuning"),
    }


def test_help_lists_the_algorithms_and_the_functions():
    words = set(re.split(r"[,\s]+", invoke("bench --help").stdout))
    assert {"empade", "auto", "gp", "shifted_sum2", "welded_beam", "credit_g"} <= words


@pytest.mark.parametrize(
    ("options", "settings"),
    [("--sweep d_i=0:0.6:0.3", 3), ("--search d_i=0:1 --search N=8:20 --trials 4", 4)],
)
def test_meta_tune(store, options, settings):
    output = invoke(
        f"meta-tune de-edm:n=10 --functions sphere --dim 2 --max-evals 200 --runs 2 {options}"
    ).stdout
    assert "default, d_i=0.3" in output
    assert len({run.data.params["d_i"] for run in store.runs()[1:]}) == settings


def test_the_small_languages():
    assert specs.parse_values("1,3:5,rand/1,1e-3,true") == [1, 3, 4, 5, "rand/1", 0.001, True]
    assert specs.parse_values("0:0.3:0.1") == [0, 0.1, 0.2, 0.3]
    assert specs.parse_distribution("1:9", is_float=False) == IntDistribution(1, 9)
    assert specs.parse_distribution("0:1", is_float=True) == FloatDistribution(0, 1)
    assert specs.parse_distribution("bin,exp", is_float=False) == CategoricalDistribution(
        ["bin", "exp"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--algorithms imde,n=60", "imde:n=60"),
        ("--algorithms 'jade imde:k=4:n=6'", "population_size"),
        ("--functions 1:99999999999", "under 10000 steps"),
        ("--functions 0:1e9999999:1", "under 10000 steps"),
        (f"--functions {'1:9000,' * 5_000}", "over the limit of 10000 values"),
    ],
    ids=["a comma", "settings", "a long range", "an endless range", "a long list"],
)
def test_bad_lists_are_refused(options, message):
    assert message in invoke(f"bench {options}", exit_code=1).output
