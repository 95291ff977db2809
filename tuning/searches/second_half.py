"""A warm start on the real tables: one half of the rows is searched, and then the other.

python -m tuning.searches.second_half run --wheels FOLDER
python -m tuning.searches.second_half report
"""

from __future__ import annotations

import copy
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import optuna
from optuna.distributions import IntDistribution
from sklearn.base import is_classifier
from sklearn.model_selection import cross_val_score, train_test_split

from optuna_de import DESearchCV, IMDESampler
from tuning.options import split_option, wheels_option
from tuning.searches.report import by_table, cell, markdown
from tuning.searches.runs import FOLDER
from tuning.searches.tables import GROUPS
from tuning.searches.tasks import Task, loss
from tuning.store import Figures, Run, Store

MODELS, SEEDS = ("svm", "lightgbm"), 5
_SOURCE_TRIALS, _FEW, _MANY = 50, 10, 40
NAMES = {
    "warm": f"`DESearchCV` with the first half's study, {_FEW} candidates",
    "cold": f"`DESearchCV` without it, {_FEW} candidates",
    "winner": "the first half's winner, with no search",
    "tpe_few": f"TPE, {_FEW} trials",
    "tpe_many": f"TPE, {_MANY} trials",
}


def halves(task: Task) -> tuple[Task, Task]:
    """Each trains on its own half of the training rows, and both hold out the same others."""
    x, y = task.training
    classes = y if is_classifier(task.estimator) else None
    x0, x1, y0, y1 = train_test_split(x, y, test_size=0.5, stratify=classes, random_state=task.seed)
    first, second = copy.deepcopy(task), copy.deepcopy(task)
    first.training, second.training = (x0, y0), (x1, y1)
    return first, second


def _gain(model: Any, x: Any, y: Any) -> float:
    return -loss(model, x, y)


def _tpe(task: Task, trials: int, seed: int) -> list[optuna.trial.FrozenTrial]:
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    for _ in range(trials):
        trial = study.ask(task.space)
        model = task.configured(trial.params)
        study.tell(trial, -cross_val_score(model, *task.training, scoring=_gain, cv=task.cv).mean())
    return study.trials


def _first_half(run: Run, wheels: Path) -> Figures:
    """Every trial. With a seed of its own, or TPE would draw the same ones on the second half."""
    first, _ = halves(Task(*run.task.split("/"), run.seed, wheels))
    return {
        f"{name}@{trial.number + 1}": value
        for trial in _tpe(first, _SOURCE_TRIALS, 1000 + run.seed)
        for name, value in (trial.params | {"loss": trial.value}).items()
    }


def _source(task: Task, run: Run, wheels: Path, results: Path) -> optuna.Study:
    store = Store(results / f"first_half.{run.task.split('/')[1]}.csv", digits=4)
    store.run_missing([run := run._replace(method="tpe")], partial(_first_half, wheels=wheels))
    figures, study = store.read().loc[run], optuna.create_study(study_name="first half")
    kinds = {n: int if isinstance(d, IntDistribution) else float for n, d in task.space.items()}
    for number in range(1, _SOURCE_TRIALS + 1):
        params = {name: kind(figures[f"{name}@{number}"]) for name, kind in kinds.items()}
        value = figures[f"loss@{number}"]
        study.add_trial(optuna.create_trial(params=params, distributions=task.space, value=value))
    return study


def _peers(second: Task, source: optuna.Study) -> dict[str, float]:
    trials = _tpe(second, _MANY, second.seed)
    few, many = (min(trials[:count], key=lambda t: t.values[0]).params for count in (_FEW, _MANY))
    winners = {"winner": source.best_params, "tpe_few": few, "tpe_many": many}
    return {name: second.held_out_loss(params) for name, params in winners.items()}


def _ours(second: Task, source: optuna.Study) -> dict[str, float]:
    """The sampler's sources take the same path through the search as those of `warm_start`."""
    samplers = {"warm": IMDESampler(n_trials=_FEW, source_studies=[source]), "cold": "imde"}
    options = {"scoring": _gain, "cv": second.cv, "refit": False, "random_state": second.seed}
    search = partial(DESearchCV, second.estimator, second.space, n_trials=_FEW, **options)
    return {
        name: second.held_out_loss(search(algorithm=a).fit(*second.training).best_params_)
        for name, a in samplers.items()
    }


def _measure(run: Run, wheels: Path, results: Path) -> Figures:
    _, second = halves(Task(*run.task.split("/"), run.seed, wheels))
    method = _ours if run.method == "ours" else _peers
    return method(second, _source(second, run, wheels, results))


def _store(results: Path) -> Store:
    return Store(results / "second_half.csv", digits=4)


results_option = click.option("--results", type=click.Path(path_type=Path), default=FOLDER)


@click.group()
def main() -> None:
    """Held-out loss after a few candidates, with and without an earlier search."""


@main.command()
@split_option
@results_option
@wheels_option
@click.option("--table", "tables", multiple=True, help="[default: all of the split]")
@click.option("--model", "models", type=click.Choice(MODELS), multiple=True, default=MODELS)
@click.option("--seed", "seeds", type=int, multiple=True, default=range(SEEDS))
def run(
    split: str,
    results: Path,
    wheels: Path,
    tables: tuple[str, ...],
    models: tuple[str, ...],
    seeds: tuple[int, ...],
) -> None:
    """Makes the runs that are missing. A run of `ours` or of `peers` gives several figures."""
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    tasks = [f"{table}/{model}" for model in models for table in tables or GROUPS[split]]
    runs = [Run(side, task, seed) for seed in seeds for task in tasks for side in ("peers", "ours")]
    _store(results).run_missing(runs, partial(_measure, wheels=wheels, results=results))


@main.command()
@split_option
@results_option
def report(split: str, results: Path) -> None:
    """Prints held-out losses as ratios: geometric means over the tasks, with 95% intervals."""
    sides = _store(results).read().reindex(columns=list(NAMES))
    losses = by_table(sides.groupby(["task", "seed"]).first().dropna(), GROUPS[split])
    click.echo(f"{len(losses)} of {len(GROUPS[split]) * len(MODELS) * SEEDS} runs per method.\n")
    if losses.empty:
        return
    # A held-out set without a single error must not decide the mean.
    logs = np.log(losses.clip(lower=1e-4))
    few, many = (logs.sub(logs[name], axis=0) for name in ("tpe_few", "tpe_many"))
    header = ["held-out loss", f"over TPE's at {_FEW}", f"over TPE's at {_MANY}", "median task"]
    medians = np.exp(many.groupby(["table", "model"]).mean().median())
    rows = [[NAMES[n], cell(few[n]), cell(many[n]), f"{medians[n]:.3f}"] for n in NAMES]
    click.echo(markdown(header, rows) + "\n")
    each = np.exp(many.groupby("table").mean()[list(NAMES)]).iterrows()
    rows = [[table, *(f"{ratio:.3f}" for ratio in ratios)] for table, ratios in each]
    click.echo(markdown([f"over TPE's at {_MANY}", *NAMES], rows))


if __name__ == "__main__":
    main()
