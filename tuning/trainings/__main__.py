"""Runs and reports the benchmarks of trainings. docs/benchmarks.md describes them."""

from __future__ import annotations

from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd

from tuning.options import jobs_option, split_option
from tuning.regret import Scale, show
from tuning.store import RESULTS, runs_of
from tuning.trainings import report
from tuning.trainings.methods import measure, needs_curves
from tuning.trainings.study import BUDGETS
from tuning.trainings.suites import SUITES

_folder = click.Path(file_okay=False, path_type=Path)
_budget = click.Choice(list(map(str, BUDGETS)))
suite_option = click.option("--suite", type=click.Choice(list(SUITES)), default="real")
results_option = click.option(
    "--results", type=_folder, default=RESULTS / "trainings", help="Another folder for the runs."
)
curves_option = click.option("--curves", is_flag=True, help="Only tasks with learning curves.")


@click.group()
def main() -> None:
    """Samplers and pruners on real trainings."""


@main.command()
@click.argument("methods", nargs=-1, required=True)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    required=True,
    help="The suite's folder: the wheels with the tables, the records, or YAHPO Gym's data.",
)
@click.option("--seeds", default=10)
@click.option("--budget", type=_budget, default="100", help="In complete trainings.")
@click.option("--log", type=_folder, help="A folder that gets every trial.")
@suite_option
@split_option
@results_option
@jobs_option
def run(
    methods: tuple[str, ...],
    data: Path,
    seeds: int,
    budget: str,
    log: Path | None,
    suite: str,
    split: str,
    results: Path,
    jobs: int,
) -> None:
    """Does the missing runs of the METHODS, such as `imde`, `imde:k=1` or `tpe+median`."""
    with_curves = SUITES[suite].tasks(split, with_curves=True)
    runs = [
        run
        for run in runs_of(dict.fromkeys(methods, seeds), SUITES[suite].tasks(split))
        if run.task in with_curves or not needs_curves(run.method)
    ]
    measured = partial(measure, suite=suite, data=data, budget=int(budget), log=log)
    SUITES[suite].store(split, results).run_missing(runs, measured, jobs, f"loss@{budget}")


def _stored(
    suite: str, split: str, results: Path, curves: bool, patterns: tuple[str, ...]
) -> tuple[pd.DataFrame, dict[str, Scale]]:
    """The runs of the chosen methods, from `results` or else committed, and the scales of all."""
    runs = pd.concat(
        [SUITES[suite].store(split, results).read(), SUITES[suite].store(split).read()]
    )
    runs = runs[~runs.index.duplicated()].sort_index()
    methods = runs.index.get_level_values("method")
    if "random" not in methods:
        raise click.UsageError("Regret needs the runs of random search: `run random` first.")
    scales = report.scales(runs, SUITES[suite].tasks(split, curves))
    return runs[[any(fnmatchcase(method, p) for p in patterns) for method in methods]], scales


@main.command()
@click.argument("methods", nargs=-1)
@click.option("--against", default="tpe", help="The method to which ratios are taken.")
@click.option("--at", multiple=True, type=_budget, help="Budgets.")
@click.option("--by-task", is_flag=True, help="Also give each task's ratio.")
@curves_option
@suite_option
@split_option
@results_option
def tables(
    methods: tuple[str, ...],
    against: str,
    at: tuple[str, ...],
    by_task: bool,
    curves: bool,
    suite: str,
    split: str,
    results: Path,
) -> None:
    """Compares the METHODS, which are shell patterns, or all that have runs on every task."""
    runs, scales = _stored(suite, split, results, curves, (against, *(methods or "*")))
    regrets = report.regret_curves(runs, scales)
    if against not in regrets:
        raise click.UsageError(f"{against} lacks runs on some task. For a pruner, add --curves.")
    budgets = [b for b in map(int, at or (5, 10, 20, 40, 100)) if b in regrets[against].dropna()]
    ratios = {}
    for budget in budgets:
        table = report.at_budget(runs, scales, budget, against)
        ratios[budget] = table["ratio"]
        show(f"{suite}, {len(scales)} {split} tasks, {budget} trainings, to {against}", table)
        if by_task:
            each = {t: report.at_budget(runs, {t: s}, budget, against) for t, s in scales.items()}
            show("by task", pd.DataFrame({task: own["ratio"] for task, own in each.items()}).T)
    summary = pd.DataFrame(ratios)
    summary["geometric mean"] = np.exp(np.log(summary).mean(axis=1, skipna=False))
    if "tpe" in regrets:
        for budget, target in regrets["tpe"].reindex([40, 100]).dropna().items():
            summary[f"to match TPE's {budget}"] = regrets.apply(
                report.budget_to_match, target=target
            )
    show(f"Ratios to {against} by budget", summary)


@main.command()
@click.argument("path", type=click.Path(dir_okay=False, path_type=Path))
@split_option
@results_option
def picture(path: Path, split: str, results: Path) -> None:
    """Draws the regret of our sampler and its peers on the real trainings."""
    runs, scales = _stored("real", split, results, False, tuple(report.DRAWN))
    report.picture(runs, scales).savefig(path, dpi=110)


if __name__ == "__main__":
    main()
