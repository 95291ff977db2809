"""python -m tuning.searches run --wheels FOLDER; python -m tuning.searches report"""

from __future__ import annotations

from pathlib import Path

import click

from tuning.options import split_option, wheels_option
from tuning.searches import report as reporting
from tuning.searches.runs import FOLDER, run_missing
from tuning.searches.tables import GROUPS
from tuning.searches.tasks import MODELS

SEEDS = 5
_COMPARED = ("ours", "random", "halving", "tpe", "flaml")

methods_argument = click.argument("methods", nargs=-1, type=click.Choice(list(reporting.NAMES)))
results_option = click.option("--results", type=click.Path(path_type=Path), default=FOLDER)


@click.group()
def main() -> None:
    """Held-out loss against processor time."""


@main.command()
@methods_argument
@split_option
@results_option
@wheels_option
@click.option("--model", "models", type=click.Choice(MODELS), multiple=True, default=MODELS)
@click.option("--seed", "seeds", type=int, multiple=True, default=range(SEEDS))
def run(
    methods: tuple[str, ...],
    split: str,
    results: Path,
    wheels: Path,
    models: tuple[str, ...],
    seeds: tuple[int, ...],
) -> None:
    """Makes the runs that are missing. Processes with different seeds can work at once."""
    tasks = [(f"{t}/{model}", seed) for seed in seeds for model in models for t in GROUPS[split]]
    run_missing(tasks, methods or _COMPARED, wheels, results)


@main.command()
@methods_argument
@split_option
@results_option
@click.option("--picture", type=click.Path(path_type=Path), help="A PNG file to draw.")
def report(methods: tuple[str, ...], split: str, results: Path, picture: Path | None) -> None:
    """Prints the tables, from the runs that all the methods have."""
    methods = methods or _COMPARED
    logs = reporting.log_ratios(methods, GROUPS[split], results)
    click.echo(f"{len(logs)} of {len(GROUPS[split]) * len(MODELS) * SEEDS} runs per method.\n")
    if len(logs):
        click.echo(reporting.tables(logs, methods))
        if picture:
            reporting.draw(logs, methods, picture)


if __name__ == "__main__":
    main()
