from __future__ import annotations

from pathlib import Path

import click

from tuning.yardstick.ablations import ABLATIONS
from tuning.yardstick.contenders import PEERS
from tuning.yardstick.studies import EPOCHS, PRUNERS, TRIALS, run_missing
from tuning.yardstick.tasks import GROUPS

OTHERS = ["impede", "mide", "empade", "de-edm", "imde-paper"]
# samplers, condition, tasks, seeds, budgets. None of ours is told the budget, so a long run also
# gives the figures for every shorter one.
PLAN = [
    (["imde", "tpe", "cmaes", "random"], "plain", "tuning", 10, TRIALS[:-1]),
    (["imde", "tpe"], "plain", "awkward", 20, [100]),
    (["random"], "plain", "awkward", 5, [100]),
    (["imde", "tpe", "cmaes"], "plain", "bbob", 3, TRIALS),
    (["imde", "tpe"], "plain", "bbob", 10, TRIALS[:-1]),
    (["cmaes", "random"], "plain", "bbob", 10, TRIALS[:-3]),
    *((["imde", "tpe"], c, "tuning", 10, [100]) for c in ("flight8", "flight32", "noisy")),
    *((["imde", "tpe"], pruner, "lcbench", 10, EPOCHS) for pruner in PRUNERS),
    (["imde", "tpe", "cmaes", "random"], "plain", "sklearn", 10, [30, 100]),
    (["gp"], "plain", "tuning", 3, TRIALS[:-3]),
    (["gp"], "plain", "tuning", 10, TRIALS[:3]),
    (["gp"], "plain", "sklearn", 2, [30, 100]),
    (["hebo", "smac"], "plain", "tuning", 3, TRIALS[:3]),
    ([*OTHERS, *ABLATIONS], "plain", "tuning", 10, [100]),
    ([*OTHERS, *ABLATIONS], "plain", "bbob", 3, [100]),
]
split_option = click.option("--split", type=click.Choice(["report", "tune"]), default="report")


@click.group()
def main() -> None:
    """The samplers against their peers."""


@main.command()
@click.argument("samplers", nargs=-1)
@click.option("--yahpo", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--jobs", default=-1, help="Processes to use; all cores by default.")
@split_option
def run(samplers: tuple[str, ...], yahpo: Path, jobs: int, split: str) -> None:
    """Does the missing runs of the SAMPLERS: names, "ours", or by default all."""
    for names, condition, tasks, seeds, budgets in PLAN:
        for name in names:
            if not samplers or name in samplers or ("ours" in samplers and name not in PEERS):
                group = GROUPS.get(f"{split}-{tasks}", [])
                run_missing(name, condition, group, seeds, budgets, yahpo, jobs)
                click.echo(f"{name}, {condition}, {tasks}, {seeds} seeds: done")


@main.command()
@click.option("--track/--no-track", default=True, help="Log to MLflow.")
@split_option
def report(track: bool, split: str) -> None:
    """Prints the tables of docs/benchmarks.md and draws its picture."""
    from tuning.yardstick.report import publish

    publish(split, track)


main()
