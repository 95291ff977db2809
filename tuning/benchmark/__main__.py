"""Hands the benchmark's comparisons to `bench`, `meta_tune` and `Campaign`."""

from __future__ import annotations

import itertools
from pathlib import Path

import click

from optuna_de import MLflowTracker, plots
from optuna_de.benchmarks import Campaign
from tuning.benchmark.comparisons import COMPARISONS, Comparison
from tuning.benchmark.conditions import task_under
from tuning.benchmark.methods import method_named
from tuning.benchmark.scales import ScaledResults
from tuning.options import jobs_option, split_option, yahpo_option

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "regret.png"
track_option = click.option("--track/--no-track", default=True, help="Log to MLflow.")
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


def stored(comparison: Comparison, tasks: list[str]) -> Campaign:
    """The campaign of those samplers that have runs on all the `tasks`."""
    results = ScaledResults(comparison.kind, comparison.condition)
    budgets = dict.fromkeys(tasks, max(comparison.budgets))
    campaign = results.campaign(list(comparison.runs), budgets, direction="minimize")
    campaign.scales = results.scales(campaign.problems)
    return campaign


@click.group()
def main() -> None:
    """The samplers against their peers."""


@main.command()
@click.argument("samplers", nargs=-1)
@on_option
@yahpo_option
@jobs_option
@track_option
@split_option
def run(
    samplers: tuple[str, ...], on: tuple[str, ...], yahpo: Path, jobs: int, track: bool, split: str
) -> None:
    """Does the missing runs of the SAMPLERS, or of all."""
    if unknown := set(samplers) - {name for c in _chosen(on) for name in c.runs}:
        raise click.UsageError(f"No such comparison has {unknown.pop()!r}: see comparisons.py.")
    tracker = MLflowTracker("benchmark") if track else None
    for comparison in _chosen(on):
        tasks = [task_under(name, comparison.condition, yahpo) for name in comparison.tasks(split)]
        for name in (name for name in comparison.runs if name in samplers or not samplers):
            click.echo(f"{name}, {comparison.kind}, {comparison.condition}")
            ScaledResults(comparison.kind, comparison.condition).bench(
                tasks,
                {name: method_named(name)},
                max_evals=max(comparison.budgets),
                runs=comparison.runs[name],
                jobs=jobs,
                tracker=tracker,
                progress_bar=True,
            )


@main.command()
@on_option
@split_option
def tables(on: tuple[str, ...], split: str) -> None:
    """Prints the regrets of docs/benchmarks.md, from the runs that are stored."""
    for comparison in _chosen(on):
        for part in ("", *comparison.parts):
            campaign = stored(comparison, comparison.tasks(split, part))
            runs = {a: len(campaign.runs_of(a, campaign.problems[0])) for a in campaign.algorithms}
            peers = [peer for peer in comparison.against if peer in campaign.algorithms]
            if not part and (
                short := [a for a, n in comparison.runs.items() if runs.get(a, 0) < n]
            ):
                click.echo(
                    f"# {comparison.kind}, {comparison.condition}: runs are missing of {short}\n"
                )
            for budget, peer in itertools.product(comparison.budgets, peers):
                table = campaign.regrets(peer, budget).assign(runs=runs)
                title = f"{part or comparison.kind}, {comparison.condition}, {budget}, to {peer}"
                click.echo(f"# {title}\n{table.to_string(float_format='{:.3g}'.format)}\n")


@main.command()
def picture() -> None:
    """Draws the regrets on the tuning tasks, over the first 100 trials."""
    comparison = next(c for c in _chosen(("tuning", "plain")) if c.budgets == [100])
    plots.regret(stored(comparison, comparison.tasks("report"))).savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
