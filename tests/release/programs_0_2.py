"""Users' programs that need release 0.2.0 or a later one."""

import math
from dataclasses import dataclass

import numpy as np
import optuna
import pandas as pd
from scipy.stats import loguniform
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from optuna_de import (
    DE,
    LSRTDE,
    DESearchCV,
    IMDESampler,
    MLflowTracker,
    benchmarks,
    meta_tune,
    minimize,
)
from optuna_de.benchmarks import Problem, TuningTask
from tests.release.programs import BOX, STORE, objective, ripples, run, search_rows

STANDALONE = ("auto", "lsrtde")
AUTO_STAGES = ("engine", "sweep", "gaussian", "restart", "polish")
AUTO_BUDGET = 6_000
INTEGERS = {"integrality": [True, False, False, False]}
INEQUALITY = {"constraints": lambda x: x.sum() - 1}
LIMITS = {
    "plain": {},
    "integers": INTEGERS,
    "inequality": INEQUALITY,
    "both": INTEGERS | INEQUALITY,
}
SEARCHES = ("plain.db", "raced.db", "own.log", "table.log")
CAMPAIGNS = ("own-problem", "hpo", "own-task")
QUIET = {"runs": 2, "progress_bar": False}


def seeded_numbers(name):
    """Without integers and inequalities. "auto" divides a short budget in another way."""
    algorithm = LSRTDE(population_size=20) if name == "lsrtde" else name
    results = {"default": run(name), "long": run(algorithm, AUTO_BUDGET)}
    # Near the optimum the last digit decides, so the path counts only until it is close.
    numbers = {
        key: [result.fun, *(record["best_value"] for record in result.history[:20:4])]
        for key, result in results.items()
    }
    return {key: [float(f"{number:.10g}") for number in row] for key, row in numbers.items()}


def metric_names(name):
    return sorted({key for record in run(name).history for key in record})


def auto_run(limits, checkpoint, calls=math.inf):
    """The result and the evaluations made. It is interrupted if it needs more than `calls`."""
    made = []

    def function(x):
        if len(made) >= calls:
            raise KeyboardInterrupt
        made.append(x)
        return ripples(x)

    options = {"max_evals": AUTO_BUDGET, "seed": 0, "checkpoint": checkpoint, **LIMITS[limits]}
    return minimize(function, BOX, "auto", **options), len(made)


def trade_off(trial):
    value = objective(trial)
    trial.set_constraint("deep", trial.params["depth"] - 7)
    if trial.params["x"] < -3:
        raise optuna.TrialPruned
    return value, abs(trial.params["x"] + 1)


def training(trial):
    value = objective(trial)
    trial.set_constraint("deep", trial.params["depth"] - 7)
    for epoch in range(3):
        trial.report(value + 2 - epoch, epoch)
        if epoch == 1 and value > 3 + 30 / (1 + trial.number):
            raise optuna.TrialPruned
    return value


STUDIES = {"front": (trade_off, ["minimize"] * 2), "pruned": (training, ["minimize"])}


def tracked_study(name, trials):
    function, directions = STUDIES[name]
    options = {"storage": "sqlite:///studies.db", "study_name": name, "load_if_exists": True}
    made = optuna.create_study(sampler=IMDESampler(seed=3), directions=directions, **options)
    with MLflowTracker("studies", tracking_uri=STORE) as tracker:
        made.optimize(function, n_trials=trials, callbacks=[tracker])
    return made, tracker.run_id


def trials_of(study):
    return [
        [t.state.name, t.values, t.params, t.constraints, list(t.intermediate_values.values())]
        for t in study.trials
    ]


def stored_search(case, n_trials, shift=0.0):
    """The cases with one suffix share a storage. `shift` stands for an edit of the user's code."""
    name, _, suffix = case.partition(".")
    (X, y), estimator = search_rows(), SVC()
    space = {"C": loguniform(0.01, 100), "kernel": ["rbf", "linear"]}
    options = {"n_trials": n_trials, "cv": 3, "random_state": 0, "storage": f"searches.{suffix}"}
    if name == "own":
        options["scoring"] = lambda model, X, y: model.score(X, y) + shift
    if name == "table":
        X, y = pd.DataFrame(X, columns=["size", "price"]), pd.Series(y.tolist())
        estimator, space = LogisticRegression(), {"tol": loguniform(1e-4, 1)}
    return DESearchCV(estimator, space, race=name == "raced", **options).fit(X, y)


@dataclass(frozen=True, kw_only=True)
class OwnVariant(DE):
    def default_size(self, dim):
        return 12


def random_search(problem, max_evals, seed):
    low, high = np.transpose(problem.bounds)
    for points in np.random.default_rng(seed).uniform(low, high, (max_evals // 10, 10, len(low))):
        problem(points)


def campaign(case, reuse=True, **options):
    if case == "own-problem":
        problems = Problem("mine", lambda x: ripples(x), BOX, -5, vectorized=False)
        methods = {"jade:population_size=10": "jade:n=10", "own": OwnVariant(), "rs": random_search}
        options["max_evals"] = 300
    else:
        mine = TuningTask("mine", lambda trial: objective(trial))
        problems = benchmarks.suite("hpo", ["cifar10"]) if case == "hpo" else mine
        methods = {name: name for name in ("de:population_size=6:preset=paper", "tpe", "imde")}
        methods["own"] = lambda seed: optuna.samplers.RandomSampler(seed + 1)
        options["max_evals"] = 20
    return benchmarks.bench(problems, methods, report=False, reuse=reuse, **QUIET, **options)


def meta_tuning(**options):
    problem = benchmarks.classic("sphere", 3)
    options |= {"max_evals": 100, "directory": "sweep", "reuse": True, **QUIET}
    return meta_tune(DE(population_size=10), problem, sweep={"f": [0.5, 0.9]}, **options)
