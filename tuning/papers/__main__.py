from __future__ import annotations

from dataclasses import replace

import click

from tuning.options import jobs_option
from tuning.papers.experiments import EXPERIMENTS
from tuning.papers.figures import IMAGES, complexity, figures
from tuning.papers.protocol import PAPERS, Experiment
from tuning.papers.tables import describe

_names = click.argument(
    "names", nargs=-1, type=click.Choice(list(EXPERIMENTS)), metavar="[NAME]..."
)
_runs = click.option(
    "--runs", type=click.IntRange(1), help="Runs per function, in place of the experiment's own."
)


def _chosen(names: tuple[str, ...], runs: int | None) -> list[Experiment]:
    chosen = [EXPERIMENTS[name] for name in names or EXPERIMENTS]
    return [replace(experiment, runs=runs or experiment.runs) for experiment in chosen]


@click.group()
def main() -> None:
    """The papers' experiments, which docs/reproduction.md describes."""


@main.command()
@_names
@_runs
@click.option("--only", multiple=True, help="A method's label; all of them by default.")
@jobs_option
def run(names: tuple[str, ...], runs: int | None, only: tuple[str, ...], jobs: int) -> None:
    """Does the runs that are missing from the named experiments, or from all."""
    chosen = _chosen(names, runs)
    for experiment in chosen:
        if unknown := set(only) - set(experiment.methods):
            known = ", ".join(experiment.methods)
            raise click.UsageError(f"{experiment.name} has no {unknown.pop()!r}, only: {known}.")
    for experiment in chosen:
        experiment.complete(only, jobs)


@main.command()
@_names
@_runs
def tables(names: tuple[str, ...], runs: int | None) -> None:
    """Prints the tables of the experiments, and how many runs each still lacks."""
    for experiment in _chosen(names, runs):
        print(describe(experiment))


@main.command("figures")
def draw() -> None:
    """Draws the papers' figures into docs/images."""
    for name, figure in figures():
        figure.savefig(IMAGES / f"{name}.png", dpi=70)


@main.command("complexity")
def measure_complexity() -> None:
    """Measures, stores and prints MIDE's Table III."""
    table = complexity()
    table.to_csv(PAPERS / "complexity.csv", index=False, float_format="%.3g")
    print(table.to_string(index=False, float_format="{:.3g}".format))


main()
