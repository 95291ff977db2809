"""Runs and reports the comparisons on surrogates, grids and our own shapes."""

from __future__ import annotations

import itertools
from functools import partial
from pathlib import Path

import click

from tuning.benchmark.comparisons import COMPARISONS, Comparison
from tuning.benchmark.conditions import Setting, one_objective, several_objectives
from tuning.benchmark.scales import scales, store
from tuning.options import jobs_option, split_option, yahpo_option
from tuning.regret import by_method, ratios, show
from tuning.samplers import sampler_named
from tuning.store import Figures, Run, runs_of

on_option = click.option(
    "--on",
    multiple=True,
    type=click.Choice(sorted({word for c in COMPARISONS for word in (c.kind, c.condition)})),
    help="Only this kind of task or this condition; given twice, both must hold.",
)


def _chosen(on: tuple[str, ...]) -> list[Comparison]:
    if chosen := [c for c in COMPARISONS if set(on) <= {c.kind, c.condition}]:
        return chosen
    raise click.UsageError("No comparison has all that --on names: give one kind or condition.")


def _measure(run: Run, comparison: Comparison, yahpo: Path) -> Figures:
    study = several_objectives if comparison.condition == "fronts" else one_objective
    setting = Setting(run.task, comparison.condition, yahpo)
    return study(setting, sampler_named(run.method, run.seed), comparison.checkpoints(), run.seed)


@click.group()
def main() -> None:
    """The samplers against their peers."""


@main.command()
@click.argument("samplers", nargs=-1)
@on_option
@yahpo_option
@click.option("--seeds", type=int, help="At most so many, for a first look.")
@jobs_option
@split_option
def run(
    samplers: tuple[str, ...],
    on: tuple[str, ...],
    yahpo: Path,
    seeds: int | None,
    jobs: int,
    split: str,
) -> None:
    """Does the missing runs of the SAMPLERS, or of all."""
    if unknown := set(samplers) - {name for c in _chosen(on) for name in c.runs}:
        raise click.UsageError(f"No such comparison has {unknown.pop()!r}: see comparisons.py.")
    for comparison in _chosen(on):
        counts = {
            name: min(count, seeds or count)
            for name, count in comparison.runs.items()
            if name in samplers or not samplers
        }
        store(comparison.kind, comparison.condition).run_missing(
            runs_of(counts, comparison.tasks(split)),
            partial(_measure, comparison=comparison, yahpo=yahpo),
            jobs,
            needs=f"loss@{max(comparison.budgets)}",
        )


@main.command()
@on_option
@split_option
def tables(on: tuple[str, ...], split: str) -> None:
    """Prints the regrets of the runs that are stored."""
    for comparison in _chosen(on):
        results, tasks = store(comparison.kind, comparison.condition), comparison.tasks(split)
        longest = f"loss@{max(comparison.budgets)}"
        missing = results.missing(runs_of(comparison.runs, tasks), longest)
        if short := sorted({run.method for run in missing}):
            click.echo(
                f"# {comparison.kind}, {comparison.condition}: runs are missing of {short}\n"
            )
        runs = results.read().query("method in @comparison.runs").dropna(subset=longest)
        if not (peers := [p for p in comparison.against if p in by_method(runs[longest], tasks)]):
            continue
        every = scales(comparison.kind, tasks)
        for part, budget, peer in itertools.product(
            ("", *comparison.parts), comparison.budgets, peers
        ):
            chosen = {task: every[task] for task in comparison.tasks(split, part)}
            table = ratios(runs[f"loss@{budget}"], chosen, peer).drop(columns="lost")
            show(f"{part or comparison.kind}, {comparison.condition}, {budget}, to {peer}", table)


if __name__ == "__main__":
    main()
