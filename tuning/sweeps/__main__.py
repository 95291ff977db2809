"""Sweeps k and D_I on the tune tasks, and checks each winner on the report tasks."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy import stats

from optuna_de.benchmarks import Campaign
from optuna_de.campaigns.scores import rank_gaps
from optuna_de.campaigns.study_job import SAMPLER_REVISION
from tuning.benchmark.conditions import task_under
from tuning.benchmark.trade_offs import group
from tuning.options import jobs_option
from tuning.results_file import RESULTS, ResultsFile

SWEEPS = {
    "imde": [f"imde:k={k}:n={n}" for k in (1, 2, 3) for n in (12, 20)],
    "de-edm": [f"de-edm:d_i={d_i}" for d_i in (0.0, 0.1, 0.6, 0.9)],
}
TRIALS, RUNS = 100, {"tune": 4, "report": 5}
# One instance of each shape will do, and `crashing` stands for its twin.
_SPARE = (*(f"-{instance}" for instance in (*range(1, 10), 101)), "caught-0", "caught-100")


def stored_runs(labels: Sequence[str], split: str, yahpo: Path | None, jobs: int) -> Campaign:
    """The figures come from the file alone, so that they are the same for every reader."""
    names = [n for n in group(split, "tuning") + group(split, "awkward") if not n.endswith(_SPARE)]
    revisions = dict.fromkeys(labels, SAMPLER_REVISION)
    # A run's first values set the scale of regret.
    results = ResultsFile(RESULTS / "sweeps" / f"{labels[0]}.csv", 9, (1, 10), revisions)
    runs, budgets = RUNS[split], dict.fromkeys(names, TRIALS)
    if yahpo:
        tasks = [task_under(name, "plain", yahpo) for name in names]
        methods = {label: label for label in labels}
        results.bench(tasks, methods, max_evals=TRIALS, runs=runs, jobs=jobs, progress_bar=True)
    if any(results.count(label, budgets) < runs for label in labels):
        raise click.ClickException(f"{results.path.name} lacks runs: pass --yahpo to do them.")
    return results.campaign(labels, budgets, runs, "minimize")


def scores(campaign: Campaign) -> pd.DataFrame:
    """`meta_tune`'s figures against the first method, with its test of the pairs of runs."""
    errors = {
        label: np.array([campaign.errors(label, task) for task in campaign.problems])
        for label in campaign.algorithms
    }
    rows = {}
    for label, own in errors.items():
        gaps = rank_gaps(own, errors[campaign.algorithms[0]])
        rows[label] = {
            "score": gaps.mean(),
            "score_se": stats.sem(gaps.mean(axis=0)),
            "p": stats.wilcoxon(gaps.ravel()).pvalue if gaps.any() else 1.0,
        }
    return pd.DataFrame(rows).T.assign(regret_ratio=campaign.regrets()["ratio"])


@click.command()
@click.argument("algorithms", nargs=-1, type=click.Choice(list(SWEEPS)))
@click.option("--yahpo", type=click.Path(exists=True, path_type=Path), help="Do the missing runs.")
@jobs_option
def main(algorithms: tuple[str, ...], yahpo: Path | None, jobs: int) -> None:
    """Prints the sweeps of the ALGORITHMS, or of both, from tuning/results/sweeps."""
    for default in algorithms or SWEEPS:
        settings = SWEEPS[default]
        for split in RUNS:
            campaign = stored_runs([default, *settings], split, yahpo, jobs)
            table = scores(campaign)
            shown = table.to_string(float_format="{:.3g}".format)
            click.echo(f"On {len(campaign.problems)} {split} tasks:\n{shown}\n")
            settings = [table["score"][settings].idxmin()]


if __name__ == "__main__":
    main()
