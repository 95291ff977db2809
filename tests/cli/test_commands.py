import json
import re
import signal
import subprocess
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

from tests.helpers import run_python, start_python, wait_until
from tests.tables.reading import invoke

MAIN = "from optuna_de.cli import main; main()"


def test_help_loads_no_numerical_library():
    code = """
import sys
from optuna_de.cli import main
main(["--help"], standalone_mode=False)
print(*sys.modules)
"""
    words = set(run_python(code).split())
    assert "meta-tune" in words
    assert not words & {"numpy", "optuna", "mlflow"}


def test_tune_logs_a_model_that_predicts_on_raw_rows(store):
    rng = np.random.default_rng(0)
    size, is_red = rng.normal(size=120).round(2), rng.random(120) < 0.5
    table = pd.DataFrame(
        {
            "id": range(120),
            "size": size,
            "red": is_red,
            "Kind": np.where((size > 0) & is_red, "a", "b"),
        }
    )
    table.loc[3, "size"] = np.nan
    table.to_csv("t.csv", sep=";", decimal=",", index=False)

    result = invoke("tune t.csv --target kind --model svm --trials 12 --seed 1 --json")
    outcome = json.loads(result.stdout)
    assert outcome["best_params"].keys() == {"C", "gamma"}
    assert (outcome["task"], outcome["trials"], outcome["test_rows"]) == ("classification", 12, 24)
    assert "Left out column 'id'" in result.stderr
    logged = store.only_run()
    assert logged.data.metrics["test_score"] == outcome["test_score"] > 0.85
    model = mlflow.pyfunc.load_model(str(store.artifact(logged, "model")))
    for rows in (table, pd.read_csv("t.csv", sep=";")):
        assert (model.predict(rows) == table["Kind"]).mean() > 0.9


def test_tune_resumes_a_regression_exactly(store):
    command = "tune diabetes --model logistic --json --trials"
    invoke(f"{command} 5 --storage tune.db")
    resumed, whole = (
        json.loads(invoke(f"{command} 13{more}").stdout) for more in (" --storage tune.db", "")
    )
    assert (resumed["task"], resumed["trials"]) == ("regression", 13)
    assert resumed["best_params"] == whole["best_params"]
    assert len(store.runs()) == 2
    text = invoke("tune diabetes --model logistic --trials 13 --storage tune.db").stdout
    assert re.search(r"/#/experiments/1/runs/\w{32}/\S*$", text)
    assert all(
        part in text
        for part in (
            "alpha =",
            "untuned",
            "always the mean",
            f"{whole['best_score']:.4f}",
            "optuna-de ui",
        )
    )


def test_ctrl_c_reports_the_best_so_far(store):
    arguments = [
        "tune",
        "iris",
        "--model",
        "svm",
        "--trials",
        "9999",
        "--json",
        "--storage",
        "s.log",
    ]
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler); {MAIN}"
    process = start_python(code, *arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    try:
        wait_until(
            lambda: Path("s.log").exists() and Path("s.log").read_text().count('"values":[') > 3
        )
        process.send_signal(signal.SIGINT)
        outcome = json.loads(process.communicate(timeout=120)[0])
    finally:
        process.kill()
    assert (process.returncode, outcome["interrupted"]) == (130, True)
    assert store.only_run().info.status == "KILLED"
    assert store.only_run().data.metrics["best_score"] == outcome["best_score"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("tune missing.csv", "nor one of iris"),
        ("tune iris --target kind", "one of: 'sepal length (cm)'"),
        ("tune iris --folds 60", "too few for 60 folds"),
        ("tune iris --scoring luck", "--scoring luck"),
        ("tune iris --algorithm pso", "one of 'imde'"),
        ("bench --suite cec2014 --functions 31", "not 31"),
        ("bench --suite cec2017 --dim 7", "10, 30, 50, 100"),
        ("bench --algorithms imde:q=1", "'population_size', 'k'"),
        ("bench --suite hop --algorithms tpe", "suite must be one of"),
        ("meta-tune imde --functions sphere --search k=a,b --trials 1", "k must be an integer"),
        ("meta-tune imde --functions sphere", "either a sweep"),
        ("meta-tune imde --functions sphere --sweep k=1,20", "lower k to 12"),
        ("meta-tune de-edm --sweep d_i=0:1.1", "needs a step"),
        ("ui --tracking-uri sqlite:///none.db", "track a run first"),
    ],
)
def test_a_refusal_is_one_line(store, command, message):
    last = invoke(command, exit_code=1).stderr.splitlines()[-1]
    assert last.startswith("Error: ")
    assert message in last


def test_help_lists_the_algorithms_and_the_functions():
    words = set(re.split(r"[,\s]+", invoke("bench --help").stdout))
    assert {"empade", "auto", "gp", "shifted_sum2", "welded_beam", "credit_g"} <= words
