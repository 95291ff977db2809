"""Measures verdicts against the truth: intervals, the recommended trial, and the stopping rule.

Each command first does the runs that are missing, so it can be stopped and started again.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import click
import numpy as np
import optuna
import pandas as pd
from scipy.stats import loguniform
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import KFold, RepeatedKFold, ShuffleSplit

from optuna_de import DESearchCV, StopOnConvergence, confirm, summarize
from tuning.benchmark import tasks
from tuning.benchmark.noisy import NoisyTask
from tuning.benchmark.scales import scales, store
from tuning.options import jobs_option, split_option, wheels_option, yahpo_option
from tuning.regret import Scale, ratios, show
from tuning.samplers import sampler_named
from tuning.store import Figures, Run, runs_of
from tuning.trainings.study import Objective
from tuning.trainings.suites import REAL

_BUDGETS, _CONFIRMED_BUDGET, _LONG_TRIALS = (25, 40, 100), 40, 300
_RETRAININGS = 24  # whose mean stands for the true loss of a really trained setting
_NEW_ROWS = 10_000  # on which a search's true score is taken
_METHODS = ("tpe", "tpe+confirm", "imde")
_PATIENCES = (10, 30, 50)
_RULES = ("StopOnConvergence", *(f"patience {count}" for count in _PATIENCES))
_SPLITTERS = {
    "5 folds": partial(KFold, 5, shuffle=True),
    "5 folds, 3 times": partial(RepeatedKFold, n_splits=5, n_repeats=3),
    "10 shuffled splits": partial(ShuffleSplit, 10, test_size=0.25),
    "5 folds, with signal": partial(KFold, 5, shuffle=True),
}


def _judged(
    study: optuna.Study,
    objective: Callable[[optuna.Trial], float],
    method: str,
    truth: Callable[[int], float],
    loss_of: Callable[[float], float] = float,
) -> Figures:
    """At each budget, the true losses of the best and the recommended trial, and the interval."""
    figures, is_confirmed = {}, method.endswith("+confirm")
    for at in (_CONFIRMED_BUDGET,) if is_confirmed else _BUDGETS:
        study.optimize(objective, at - len(study.trials))
        if method == "tpe":  # which has no verdict without repeats
            continue
        found = confirm(study, objective) if is_confirmed else summarize(study)
        low, high = sorted(map(loss_of, found.interval))
        figures[f"recommended@{at}"] = truth(found.best_trial.number)
        figures |= {f"low@{at}": low, f"high@{at}": high}
    figures[f"best@{at}"] = truth(study.best_trial.number)
    figures["repeats"] = len(study.trials) - len({repr(trial.params) for trial in study.trials})
    return figures


def _study(run: Run, seed: int, direction: Any = "minimize") -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = sampler_named(run.method.removesuffix("+confirm"), seed)
    name = f"{run.task} {run.seed}"
    return optuna.create_study(sampler=sampler, direction=direction, study_name=name)


def noisy_run(run: Run) -> Figures:
    task, losses = NoisyTask(*run.task.removeprefix("noisy/").split("-")), []

    def objective(trial: optuna.Trial) -> float:
        losses.append(loss := task(trial))
        return loss.seen

    study = _study(run, run.seed, task.direction)
    return _judged(study, objective, run.method, lambda n: losses[n].true, task.loss_of)


def real_run(run: Run, wheels: Path) -> Figures:
    task = REAL.load(run.task, wheels)
    study = _study(run, task.seed(run.seed))

    @cache
    def retrained(setting: tuple[tuple[str, object], ...]) -> float:
        seeds = [task.seed("truth", run.seed, index) for index in range(_RETRAININGS)]
        return float(np.nanmean([task.train(dict(setting), seed).loss for seed in seeds]))

    def truth(number: int) -> float:
        return retrained(tuple(study.trials[number].params.items()))

    with warnings.catch_warnings(action="ignore"):
        figures = _judged(study, Objective(task, run.seed), run.method, truth)
    # TPE's first ten trials are random.
    values = [trial.value for trial in study.trials[:10] if trial.value is not None]
    return {**figures, "median": float(np.median(values))}


class Parzen(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A quick classifier with a bandwidth for each of four columns, and so much to overfit."""

    def __init__(self, a: float = 1.0, b: float = 1.0, c: float = 1.0, d: float = 1.0) -> None:
        self.a, self.b, self.c, self.d = a, b, c, d

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.rows_, self.votes_, self.classes_ = X, 2 * y - 1, np.unique(y)
        return self

    def score(self, X: np.ndarray, y: np.ndarray) -> float:
        squares = (X[:, None] - self.rows_) ** 2 @ np.square([self.a, self.b, self.c, self.d])
        return float(((np.exp(-squares) @ self.votes_ > 0) == y).mean())


def search_run(run: Run) -> Figures:
    """A search on 100 rows whose labels are coin tosses, or else follow two of the columns."""
    rng = np.random.default_rng([run.seed, list(_SPLITTERS).index(run.task)])
    rows, labels = rng.normal(size=(100, 4)), rng.integers(2, size=100)
    if has_signal := run.task.endswith("signal"):
        rows[:, :2] += labels[:, None]
    space = dict.fromkeys("abcd", loguniform(0.1, 10))
    splitter = _SPLITTERS[run.task](random_state=run.seed)
    search = DESearchCV(Parzen(), space, n_trials=40, cv=splitter, random_state=run.seed)
    found = summarize(search.fit(rows, labels))
    truth = 0.5
    if has_signal:
        rows, labels = rng.normal(size=(_NEW_ROWS, 4)), rng.integers(2, size=_NEW_ROWS)
        rows[:, :2] += labels[:, None]
        truth = search.score(rows, labels)
    return {
        "truth": truth,
        "score": search.best_score_,
        "expected": found.expected_value,
        "holds": found.interval[0] <= truth <= found.interval[1],
        "beats untuned": "It beats" in str(found),
    }


def stopping_run(run: Run, yahpo: Path) -> Figures:
    """When each rule would have ended one long study, and its best value then."""
    ends: dict[str, int] = {}

    def ask_the_rules(study: optuna.Study, trial: optuna.trial.FrozenTrial) -> None:
        stalled = trial.number - study.best_trial.number
        answers = [StopOnConvergence().should_stop(study), *(stalled >= n for n in _PATIENCES)]
        for rule, is_over in zip(_RULES, answers, strict=True):
            if is_over:
                ends.setdefault(rule, trial.number + 1)

    study = _study(run, run.seed)
    study.optimize(tasks.load(run.task, yahpo), _LONG_TRIALS, callbacks=[ask_the_rules])
    bests = np.minimum.accumulate([trial.values[0] for trial in study.trials])
    figures: dict[str, float] = {}
    for rule in _RULES:
        count = ends.get(rule, _LONG_TRIALS)
        figures |= {f"{rule} trials": count, f"{rule} best": bests[count - 1]}
    return figures | {"best": bests[-1]}


def _completed(
    kind: str, runs: list[Run], measure: Callable[[Run], Figures], jobs: int
) -> pd.DataFrame:
    (results := store(kind)).run_missing(runs, measure, jobs)
    return results.read().loc[runs]


def _show_intervals(runs: pd.DataFrame, kinds: pd.Index) -> None:
    """By the `kinds` of the runs' tasks. An interval of no width is a verdict of no noise."""
    parts = []
    for at in (at for at in _BUDGETS if f"low@{at}" in runs):
        low, high, true = (runs[f"{name}@{at}"] for name in ("low", "high", "recommended"))
        holds = ((low <= true) & (true <= high)).astype(float).where(low.notna())
        columns = {"kind": kinds, "trials": at, "holds": holds, "exact": low == high}
        parts.append(pd.DataFrame(columns)[true.notna()])
    groups = pd.concat(parts).groupby(["kind", "method", "trials"])
    table = groups["holds"].agg(holds="mean", runs="size", given="count")
    show("the 90% interval", table.assign(called_exact=groups["exact"].sum()))
    show("repeats in a study", runs["repeats"].groupby([kinds, "method"]).mean().unstack())


def _show_regrets(title: str, runs: pd.DataFrame, units: dict[str, Scale]) -> None:
    at = _BUDGETS[-1]
    if f"recommended@{at}" in runs and "tpe" in runs.index:
        picks = runs[f"recommended@{at}"].rename(lambda name: f"{name} verdict", level="method")
        table = ratios(pd.concat([runs[f"best@{at}"], picks]), units, "tpe")
        columns = ["ratio", "ratio_low", "ratio_high", "runs"]
        show(f"{title}: true regret at {at} trials, over TPE's best trial's", table[columns])


@click.group()
def main() -> None:
    """The verdict of a study, against the truth. METHODS are samplers, or such as tpe+confirm."""


@main.command()
@click.argument("methods", nargs=-1)
@split_option
@click.option("--runs", default=10, help="Seeds of each task.")
@jobs_option
def noisy(methods: tuple[str, ...], split: str, runs: int, jobs: int) -> None:
    """The noisy shapes and the grids' single trainings, and an exact but rough shape."""
    names, methods = tasks.GROUPS[f"{split}-noisy"], methods or _METHODS
    table = _completed("noisy", runs_of(dict.fromkeys(methods, runs), names), noisy_run, jobs)
    shapes = table.index.get_level_values("task").str.extract(r"/(\w+)-", expand=False)
    kinds = shapes.map(lambda shape: {"table": "grids", "rough": "exact"}.get(shape, "shapes"))
    _show_intervals(table, kinds.rename("kind"))
    for title, chosen in (
        ("shapes", ["shapes"]),
        ("grids", ["grids"]),
        ("all", ["shapes", "grids"]),
    ):
        part = table[kinds.isin(chosen)]
        _show_regrets(title, part, dict.fromkeys(part.index.unique("task"), Scale(0.0, 1.0)))


@main.command()
@click.argument("methods", nargs=-1)
@wheels_option
@split_option
@click.option("--runs", default=5, help="Seeds of each task.")
@jobs_option
def real(methods: tuple[str, ...], wheels: Path, split: str, runs: int, jobs: int) -> None:
    """Really trained models, with a new seed for each trial. The SVM is exact."""
    planned = runs_of(dict.fromkeys(methods or _METHODS, runs), REAL.tasks(split))
    table = _completed("verdicts-real", planned, partial(real_run, wheels=wheels), jobs)
    is_exact = table.index.get_level_values("task").str.startswith("svm")
    _show_intervals(table, pd.Index(np.where(is_exact, "exact", "real"), name="kind"))
    if "tpe" in table.index.unique("method"):
        losses = table[~is_exact].filter(regex="^(best|recommended)@").min(axis=1)
        typical = table.xs("tpe")["median"].groupby("task").median()
        bests = losses.groupby("task").min().items()
        _show_regrets("real", table, {task: Scale(best, typical[task]) for task, best in bests})


@main.command()
@click.option("--runs", default=50, help="Tables for each splitter.")
@jobs_option
def searches(runs: int, jobs: int) -> None:
    """A search's interval, on labels that are coin tosses and on some that can be learned."""
    table = _completed("coin-tosses", runs_of({"search": runs}, _SPLITTERS), search_run, jobs)
    show(f"means of {runs} searches", table.groupby("task").mean())


@main.command()
@yahpo_option
@click.option("--runs", default=5, help="Seeds of each task.")
@jobs_option
def stopping(yahpo: Path, runs: int, jobs: int) -> None:
    """The trials that each rule saves, and the regret that it adds, on the report tasks."""
    names, measure = tasks.GROUPS["report-tuning"], partial(stopping_run, yahpo=yahpo)
    table = _completed("stopping", runs_of({"imde": runs}, names), measure, jobs)
    spans = {name: scale.typical - scale.best for name, scale in scales("tuning", names).items()}
    units, rows = table.index.get_level_values("task").map(spans).to_numpy(), {}
    for rule in _RULES:
        added = (table[f"{rule} best"] - table["best"]) / units
        saved = 1 - table[f"{rule} trials"].mean() / _LONG_TRIALS
        rows[rule] = {
            "saved": saved,
            "added": added.mean(),
            "error": added.sem(),
            "worst": added.max(),
        }
    show(f"trials saved of {_LONG_TRIALS}, and regret added, {runs} seeds", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
