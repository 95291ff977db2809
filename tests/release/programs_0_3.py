"""Users' programs that need release 0.3.0 or a later one."""

import math
import random

import numpy as np
import optuna
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock
from scipy.stats import loguniform
from sklearn.svm import SVC

from optuna_de import DESearchCV, IMDESampler, MLflowTracker, benchmarks, minimize
from tests.release.programs import BOX, STORE, command, objective, ripples, search_rows

# The options of `tune` for sales.csv, which has dates, percentages and groups. Release 0.3.0 made
# no features of dates and always shuffled, so it had no --drop or --shuffle here, and --keep for
# --categorical.
SALES = {
    "timed": "--target revenue --model forest --time day --drop day",
    "grouped": "--target sold_out --model logistic,svm --group shop --categorical day",
    "shuffled": "--target revenue --model svm --shuffle --drop day",
}
CHECKPOINTED = ("imde", "mide", "lsrtde")


def tune_sales(case):
    options = f"--trials 3 --folds 2 --storage sales.log --tracking-uri {STORE} --json"
    return command(f"tune sales.csv {SALES[case]} {options}")


def noisy_loss(trial):
    """The rate has a linear range and acts by its log, which the sampler finds out."""
    rate, depth = trial.suggest_float("rate", 1e-4, 1), trial.suggest_int("depth", 1, 9)
    noise = random.Random(trial.number).gauss(0, 0.3)
    return (math.log10(rate) + 2) ** 2 + abs(depth - 4) / 3 + noise


def warm_sampler():
    source = optuna.create_study(study_name="source")
    for rate, depth in ((0.001, 2), (0.02, 4), (0.3, 9), (0.9, 6)):
        source.enqueue_trial({"rate": rate, "depth": depth})
    source.optimize(noisy_loss, 4)
    return IMDESampler(seed=0, k=3, noisy=True, prior={"rate": 0.1}, source_studies=[source])


def warm_study(trials):
    """It is stored in a journal and tracked, with a run for each trial."""
    storage = JournalStorage(JournalFileBackend("warm.log", JournalFileOpenLock("warm.log")))
    options = {"storage": storage, "study_name": "warm", "load_if_exists": True}
    study = optuna.create_study(sampler=warm_sampler(), **options)
    with MLflowTracker("warm", tracking_uri=STORE, trial_runs=True) as tracker:
        study.optimize(noisy_loss, n_trials=trials, callbacks=[tracker])
    return study, tracker.run_id


def warm_search(rows, n_trials, storage="warm-searches.log"):
    """A search of the first `rows` rows, which learns from those in the storage."""
    (X, y), space = search_rows(), {"C": loguniform(0.01, 100), "kernel": ["rbf", "linear"]}
    options = {"n_trials": n_trials, "cv": 2, "random_state": 0, "storage": storage}
    return DESearchCV(SVC(), space, warm_start=True, **options).fit(X[:rows], y[:rows])


def run_with_args(name, calls=math.inf):
    """The result and the evaluations made. It is interrupted if it needs more than `calls`."""
    made = []

    def function(x, shift):
        if len(made) >= calls:
            raise KeyboardInterrupt
        made.append(x)
        return ripples(x - shift)

    options = {"max_evals": 600, "seed": 0, "polish": True, "checkpoint": f"args-{name}.npz"}
    return minimize(function, BOX, name, args=(np.full(4, 0.25),), **options), len(made)


def task():
    return benchmarks.TuningTask("mine", objective, direction="maximize")


def study_campaign():
    options = {"max_evals": 6, "runs": 2, "report": False, "progress_bar": False}
    return benchmarks.bench(task(), ["imde", "random"], directory=None, **options)
