from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np
from filelock import FileLock

from optuna_de import MLflowTracker, meta_tune
from optuna_de.benchmarks import RunResult, bench
from tuning.yardstick import store
from tuning.yardstick.ablations import ABLATIONS
from tuning.yardstick.conditions import CLOCK, EPOCHS, PRUNERS, TRIALS, front_and_volume, task_under
from tuning.yardstick.contenders import OTHER_TUNERS, PEERS, contender
from tuning.yardstick.trade_offs import count_objectives, group

OTHERS = ["impede", "mide", "empade", "de-edm", "imde-paper"]
# samplers, condition, tasks, seeds, budgets. None of ours is told the budget, so a long run also
# gives the figures for every shorter one.
PLAN = [
    (["imde", "tpe"], "plain", "awkward", 20, [100]),
    (["random"], "plain", "awkward", 5, [100]),
    (["imde", "tpe", "cmaes", "random"], "plain", "tuning", 10, TRIALS[:-1]),
    (["imde", "tpe", "cmaes"], "plain", "bbob", 3, TRIALS),
    (["imde", "tpe"], "plain", "bbob", 10, TRIALS[:-1]),
    (["cmaes", "random"], "plain", "bbob", 10, TRIALS[:-3]),
    *((["imde", "tpe"], c, "tuning", 10, [100]) for c in ("flight8", "flight32", "noisy")),
    *((["imde", "tpe"], pruner, "lcbench", 10, EPOCHS) for pruner in PRUNERS),
    (["imde", "imde-cost-aware", "tpe"], "clock", "yahpo", 10, CLOCK),
    (["gp"], "plain", "tuning", 3, TRIALS[:-3]),
    (["gp"], "plain", "tuning", 10, TRIALS[:3]),
    (["hebo", "smac"], "plain", "tuning", 3, TRIALS[:3]),
    (["imde", "tpe", "nsgaii", "random"], "fronts", "fronts", 10, [100, 1000]),
    (["gp", *OTHERS], "fronts", "fronts", 10, [100]),
    ([*OTHERS, *ABLATIONS], "plain", "tuning", 10, [100]),
    ([*OTHERS, *ABLATIONS], "plain", "awkward", 5, [100]),
    ([*OTHERS, *ABLATIONS], "plain", "bbob", 3, [100]),
]
SWEEPS = {
    "imde": {"k": [1, 2, 3], "population_size": [12, 20]},
    "de-edm": {"d_i": [0.0, 0.1, 0.3, 0.6, 0.9]},
}
_SPARE = tuple(f"-{instance}" for instance in (*range(1, 10), 101))  # one of each shape will do
split_option = click.option("--split", type=click.Choice(["report", "tune"]), default="report")
yahpo_option = click.option("--yahpo", type=click.Path(exists=True, path_type=Path), required=True)
jobs_option = click.option("--jobs", default=-1, help="Processes to use; all cores by default.")
track_option = click.option("--track/--no-track", default=True, help="Log to MLflow.")


@click.group()
def main() -> None:
    """The samplers against their peers."""


def _keep(name: str, run: RunResult, budgets: Sequence[int]) -> None:
    values = np.nan_to_num([run.best_value(budget) for budget in budgets], nan=np.inf)
    figures, best = dict(zip(map(str, budgets), values, strict=True)), values[-1]
    if "median" in run.trace[-1]:
        figures["median"] = run.trace[-1]["median"]
    if ":" in run.problem:  # the best is the volume of all runs together
        axes = [f"objective_{axis}" for axis in range(count_objectives(run.problem))]
        points = np.array([[record[axis] for axis in axes] for record in run.trace])
        path = store.SCRATCH / f"{run.problem.replace('/', ' ').replace(':', ' ')}.npy"
        with FileLock(store.SCRATCH / "fronts.lock"):
            earlier = np.load(path) if path.exists() else points[:0]
            front, volume = front_and_volume(np.vstack([earlier, points]))
            np.save(path, front)
        best = min(best, -volume)
    store.add(name, run.problem, run.seed, figures, best)


def complete(
    sampler: str,
    condition: str,
    tasks: list[str],
    seeds: int,
    budgets: Sequence[int],
    yahpo: Path,
    jobs: int,
    tracker: MLflowTracker | None,
) -> None:
    """Runs a campaign for each seed whose figures are not all stored."""
    name, longest = f"{sampler}.{condition}", max(budgets)
    store.SCRATCH.mkdir(exist_ok=True)
    for seed in range(seeds):
        done = store.read(name)
        missing = [task for task in tasks if seed >= len(done[task].get(str(longest), ()))]
        # Those tuners are made for one task's space.
        batches = [[task] for task in missing] if sampler in OTHER_TUNERS else [missing]
        for batch in filter(None, batches):
            campaign = bench(
                [task_under(task, condition, yahpo) for task in batch],
                {sampler: contender(sampler, batch[0], longest, yahpo)},
                max_evals=longest,
                runs=1,
                seed=seed,
                jobs=jobs,
                tracker=tracker,
                directory=None,
                report=False,
                progress_bar=False,
            )
            for run in campaign.runs:
                _keep(name, run, budgets)


@main.command()
@click.argument("samplers", nargs=-1)
@yahpo_option
@jobs_option
@track_option
@split_option
def run(samplers: tuple[str, ...], yahpo: Path, jobs: int, track: bool, split: str) -> None:
    """Does the missing runs of the SAMPLERS: names, "ours", or by default all."""
    tracker = MLflowTracker("yardstick") if track else None
    for names, condition, kind, seeds, budgets in PLAN:
        for name in names:
            if not samplers or name in samplers or ("ours" in samplers and name not in PEERS):
                complete(name, condition, group(split, kind), seeds, budgets, yahpo, jobs, tracker)
                click.echo(f"{name}, {condition}, {kind}, {seeds} seeds: done")


@main.command()
@click.argument("algorithm", type=click.Choice(list(SWEEPS)))
@yahpo_option
@jobs_option
@track_option
def sweep(algorithm: str, yahpo: Path, jobs: int, track: bool) -> None:
    """Sweeps the settings of ALGORITHM on the tune tasks; checks the winner on the report tasks."""
    tracker, values = MLflowTracker("yardstick") if track else None, SWEEPS[algorithm]
    for split in ("tune", "report"):
        names = group(split, "tuning") + group(split, "awkward")
        tuning = meta_tune(
            algorithm,
            [task_under(name, "plain", yahpo) for name in names if not name.endswith(_SPARE)],
            sweep=values,
            runs=5,
            jobs=jobs,
            tracker=tracker,
            directory=store.SCRATCH,
        )
        click.echo(f"On the {split} tasks:\n{tuning}\n")
        values = {name: [value] for name, value in tuning.best.items()}


@main.command()
@split_option
def tables(split: str) -> None:
    """Prints the tables of docs/benchmarks.md and draws its picture."""
    from tuning.yardstick.published import publish

    publish(split)


if __name__ == "__main__":
    main()
