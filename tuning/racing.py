"""How many fits `RacingPruner` saves in a loop over five folds, and what held-out loss it costs.

    python -m tuning.racing run --wheels wheels
    python -m tuning.racing tables

The tasks are the real trainings, cross-validated on their training rows. A method is a sampler,
with a pruner after a plus sign. The winner is trained again on all those rows, and then tested.
"""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import optuna
import pandas as pd
from optuna.pruners import BasePruner, NopPruner, WilcoxonPruner
from sklearn.model_selection import KFold

from optuna_de.pruners.racing import RacingPruner
from tuning.options import jobs_option, split_option, wheels_option
from tuning.samplers import sampler_named
from tuning.store import RESULTS, Run, Store, runs_of
from tuning.trainings.rows import Rows
from tuning.trainings.suites import REAL

FOLDS = 5
BUDGETS = (30, 100)  # trials
PRUNERS: dict[str, Callable[[], BasePruner]] = {
    "": NopPruner,
    "racing": RacingPruner,
    "racing-in-order": RacingPruner,  # every trial starts on the first fold
    "wilcoxon": WilcoxonPruner,
}
METHODS = ("imde", "imde+racing", "imde+wilcoxon", "tpe", "tpe+racing", "tpe+wilcoxon")
_REFITS = 3  # seeds, over which the winner's held-out loss is averaged

results_option = click.option(
    "--results", type=click.Path(file_okay=False, path_type=Path), default=RESULTS / "racing"
)


@cache
def fold_tasks(name: str, wheels: Path) -> list[Any]:
    task: Any = REAL.load(name, wheels)
    x, y = task.data.training  # which are shuffled
    splits = (
        replace(task.data, training=Rows(x[train], y[train]), validation=Rows(x[test], y[test]))
        for train, test in KFold(FOLDS).split(x)
    )
    return [type(task)(name, split) for split in splits]


@cache  # the methods of one sampler share their first trials, and those of random search all
def _fold_loss(task: Any, params: tuple[tuple[str, Any], ...], seed: int) -> float:
    *_, last = task.checkpoints(dict(params), seed)
    return float(last.loss)


def measure(run: Run, wheels: Path, trials: int) -> dict[str, float]:
    """At each budget, the share of all fits that ran, and the winner's two losses."""
    task, folds = REAL.load(run.task, wheels), fold_tasks(run.task, wheels)
    sampler, _, pruner = run.method.partition("+")

    def objective(trial: optuna.Trial) -> float:
        params, losses = tuple(task.suggest(trial).items()), []
        first = 0 if pruner.endswith("in-order") else trial.number
        for fold in ((first + step) % FOLDS for step in range(FOLDS)):
            losses.append(_fold_loss(folds[fold], params, task.seed(run.seed, trial.number, fold)))
            trial.report(losses[-1], fold)
            if len(losses) < FOLDS and trial.should_prune():
                raise optuna.TrialPruned
        return statistics.fmean(losses)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    figures = {}
    with warnings.catch_warnings(action="ignore"):
        study = optuna.create_study(
            sampler=sampler_named(sampler, task.seed(run.seed)), pruner=PRUNERS[pruner]()
        )
        for at in (at for at in BUDGETS if at <= trials):
            study.optimize(objective, at - len(study.trials))
            seeds = (task.seed(run.seed, "refit", number) for number in range(_REFITS))
            held_out = statistics.fmean(task.train(study.best_params, s).held_out for s in seeds)
            fits = sum(len(trial.intermediate_values) for trial in study.trials)
            figures[f"fits@{at}"] = fits / (FOLDS * at)
            figures[f"loss@{at}"] = study.best_value
            figures[f"held_out@{at}"] = math.inf if math.isnan(held_out) else held_out
    return figures


def table(runs: pd.DataFrame, at: int) -> pd.DataFrame:
    """Each pruner's share of the fits, and its losses over its sampler's without a pruner.

    A ratio is the geometric mean over tasks and seeds. Its 95% interval covers the chance of the
    seeds on these tasks.
    """
    rows = {}
    for method in runs.index.unique("method"):
        sampler, _, pruner = method.partition("+")
        if not pruner or sampler not in runs.index:
            continue
        row = {"share of fits": f"{runs.loc[method, f'fits@{at}'].mean():.2f}"}
        for title, column in ("cross-validated", f"loss@{at}"), ("held-out", f"held_out@{at}"):
            logs = np.log(runs.loc[method, column] / runs.loc[sampler, column]).dropna()
            tasks = logs.groupby("task")
            mean, reach = (
                tasks.mean().mean(),
                1.96 * math.sqrt((tasks.sem() ** 2).mean() / len(tasks)),
            )
            ratio, low, high = np.exp([mean, mean - reach, mean + reach])
            row[f"{title} loss"] = f"{ratio:.3f} [{low:.3f}, {high:.3f}]"
        rows[method] = row | {"runs": str(len(logs))}
    return pd.DataFrame(rows).T


@click.group(help=__doc__)
def main() -> None: ...


@main.command()
@click.argument("methods", nargs=-1)
@split_option
@wheels_option
@click.option("--seeds", default=5)
@click.option("--trials", type=click.Choice([str(at) for at in BUDGETS]), default="100")
@jobs_option
@results_option
def run(
    methods: tuple[str, ...],
    split: str,
    wheels: Path,
    seeds: int,
    trials: str,
    jobs: int,
    results: Path,
) -> None:
    """Does the runs of the METHODS that the results lack."""
    runs = runs_of(dict.fromkeys(methods or METHODS, seeds), REAL.tasks(split))
    measured = partial(measure, wheels=wheels, trials=int(trials))
    Store(results / f"{split}.csv", digits=5).run_missing(runs, measured, jobs, f"fits@{trials}")


@main.command()
@split_option
@results_option
def tables(split: str, results: Path) -> None:
    """Prints a table for each budget."""
    runs = Store(results / f"{split}.csv").read()
    for at in (at for at in BUDGETS if f"fits@{at}" in runs):
        click.echo(f"{at} trials\n{table(runs, at).to_string()}\n")


if __name__ == "__main__":
    main()
