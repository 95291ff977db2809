"""Users' programs, in public names only. A release runs them for its fixtures, the tests again.

They state each argument whose default has changed since. Stored work knows some of these
functions by their module and name, so do not move or rename them.
"""

import json
import math

import numpy as np
import optuna
import pandas as pd
from click.testing import CliRunner
from scipy.stats import loguniform
from sklearn.svm import SVC

import optuna_de
from optuna_de import DESearchCV, MLflowTracker, benchmarks, minimize
from optuna_de.cli import main

VARIANTS = ("DE", "DEEDM", "EMPADE", "IMDE", "IMPEDE", "JADE", "LSHADE", "MIDE", "MPEDE")
PRESETS = ("tuning", "paper")
SUITES = {"classic": "rastrigin", "engineering": "spring", "cec2014": 1, "bbob": 8}
TUNED_MODELS = {"kind": "svm", "price": "logistic"}  # by target: a classifier and a regressor
BOX = [(-5, 5)] * 4
STORE = "sqlite:///mlruns/mlflow.db"
FOLDER_MARK = "file:///FOLDER"  # stands for the working folder in a stored artifact location


def ripples(x):
    """It has no plateau, so a processor's last digit decides no comparison."""
    return float(((x - [1, -2, 0.5, 3]) ** 2 + np.sin(3 * x)).sum())


def objective(trial):
    x = trial.suggest_float("x", -5, 5)
    rate = trial.suggest_float("rate", 1e-4, 1, log=True)
    depth = trial.suggest_int("depth", 1, 9)
    kind = trial.suggest_categorical("kind", ["a", "b", "c"])
    return (x - 1) ** 2 + (math.log10(rate) + 2) ** 2 + abs(depth - 4) / 3 + (kind != "b")


def variant(name):
    return getattr(optuna_de, name)(population_size=20)


def sampler(name, preset):
    size = {"population_size": 20} if preset == "paper" else {}
    return getattr(optuna_de, f"{name}Sampler")(seed=3, n_trials=100, preset=preset, **size)


def run(algorithm, max_evals=1_000, **options):
    return minimize(ripples, BOX, algorithm, max_evals=max_evals, seed=1, **options)


def study(sampler, trials):
    made = optuna.create_study(sampler=sampler)
    made.optimize(objective, n_trials=trials)
    return made


def seeded_numbers(name):
    """With the paper's settings; with constraints and integers; and as a study."""
    limits = {"constraints": lambda x: x.sum() - 1, "integrality": [True, False, False, False]}
    results = {"default": run(getattr(optuna_de, name)()), "limited": run(variant(name), **limits)}
    numbers = {k: [r.fun, *r.x, r.population_values.mean(), r.nit] for k, r in results.items()}
    values = [trial.value for trial in study(sampler(name, "paper"), 100).trials]
    numbers["study"] = [*np.reshape(values, (5, -1)).mean(axis=1), min(values)]
    return {key: [float(f"{number:.10g}") for number in row] for key, row in numbers.items()}


def metric_names(name):
    return sorted({key for record in run(variant(name), 100).history for key in record})


def screened_run(calls=math.inf):
    """The result and the evaluations made. It is interrupted if it needs more than `calls`."""
    made = []

    def function(x):
        if len(made) >= calls:
            raise KeyboardInterrupt
        made.append(x)
        return ripples(x)

    algorithm = optuna_de.JADE(population_size=10)
    options = {"max_evals": 60, "seed": 0, "screening": True, "checkpoint": "screened.npz"}
    return minimize(function, BOX, algorithm, **options), len(made)


def tracked_study(preset, trials):
    options = {"storage": "sqlite:///studies.db", "study_name": preset, "load_if_exists": True}
    made = optuna.create_study(sampler=sampler("IMDE", preset), **options)
    with MLflowTracker("studies", tracking_uri=STORE) as tracker:
        made.optimize(objective, n_trials=trials, callbacks=[tracker])
    return made, tracker.run_id


def invoke(line):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def command(line):
    return json.loads(invoke(line).stdout)


def tune(target, trials):
    return command(
        f"tune table.csv --target {target} --model {TUNED_MODELS[target]} --trials {trials} "
        f"--folds 2 --storage {target}.db --tracking-uri {STORE} --json"
    )


def search_rows():
    table = pd.read_csv("table.csv").dropna()
    return table[["size", "price"]].to_numpy(), table["kind"].to_numpy(dtype=str)


def search(**options):
    space = {"C": loguniform(0.01, 100), "kernel": ["rbf", "linear"]}
    made = DESearchCV(SVC(), space, n_trials=12, cv=2, random_state=0, **options)
    return made.fit(*search_rows())


def problem(suite):
    return benchmarks.suite(suite, [SUITES[suite]], dim=10)[0]


def campaign(suite, **options):
    options |= {"max_evals": 300, "runs": 2, "report": False, "progress_bar": False}
    return benchmarks.bench(problem(suite), ["de", "jade"], **options)


def meta_tuning():
    options = {"max_evals": 300, "runs": 2, "directory": None, "progress_bar": False}
    return optuna_de.meta_tune("de", problem("classic"), sweep={"f": [0.3, 0.5]}, **options)
