"""Measures what guesses and earlier studies gain, beside other ways to use them.

The cold starts that it compares with are those of `python -m tuning.benchmark run --on tuning`.
"""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import optuna
import pandas as pd
from joblib import Memory
from optuna.samplers import BaseSampler, RandomSampler, TPESampler

from optuna_de import IMDESampler
from tuning.benchmark import tasks
from tuning.benchmark.scales import scales, store
from tuning.options import jobs_option, split_option, yahpo_option
from tuning.regret import by_method, ratios, show
from tuning.store import SCRATCH, Figures, Run, runs_of

_ENQUEUED = ("imde-enqueued", "tpe-enqueued")
_SYNE_TUNE = ("zero-shot", "quantile")
# For each kind of knowledge: the budgets, and the methods beside ours.
KINDS = {
    "last-week": ((10, 30), (*_ENQUEUED, *_SYNE_TUNE)),
    "eight-others": ((10, 30), (*_ENQUEUED, *_SYNE_TUNE)),
    "one-other": ((10, 30), ("tpe-enqueued",)),
    "good-guess": ((10, 30), _ENQUEUED),
    "reversed": ((10, 30, 100), ()),
    "bad-guess": ((10, 30, 100), ()),
}
_SEEDS, _SLOW_SEEDS, _SOURCE_TRIALS, _GUESSES = 10, 5, 50, 25
_HALF_FIDELITY = {"epoch": 26, "trainsize": 0.5}


def _study(
    sampler: BaseSampler, task: str, yahpo: Path, trials: int, kind: str = "", first: Any = ()
) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    family, instance = task.split("/")
    scenario, study = tasks.load_yahpo(yahpo / family), optuna.create_study(sampler=sampler)
    fidelity, sign = _HALF_FIDELITY if kind == "last-week" else {}, -1 if kind == "reversed" else 1
    for params in first:
        study.enqueue_trial(params)
    study.optimize(
        lambda trial: sign * scenario.errors([scenario.suggest(trial, instance) | fidelity])[0],
        trials,
    )
    return study


@Memory(SCRATCH / "sources", verbose=0).cache(ignore=["yahpo"])
def _source(task: str, kind: str, seed: int, yahpo: Path) -> optuna.Study:
    return _study(TPESampler(seed=1000 + seed), task, yahpo, _SOURCE_TRIALS, kind)


def _sources(task: str, kind: str, seed: int, yahpo: Path) -> list[optuna.Study]:
    if "other" not in kind:
        return [_source(task, kind, seed, yahpo)]
    known = tasks.GROUPS["tune-yahpo"] + tasks.GROUPS["report-yahpo"]
    others = [name for name in known if name != task and name.startswith(task.split("/")[0])]
    chosen = np.random.default_rng(seed).permutation(others)[: 1 if kind == "one-other" else 8]
    return [_source(str(name), "", seed, yahpo) for name in chosen]


def _measure(run: Run, kind: str, yahpo: Path) -> Figures:
    method, task, seed = run
    budgets, given = KINDS[kind][0], {}
    if kind.endswith("guess"):
        drawn = _study(RandomSampler(seed=2000 + seed), task, yahpo, _GUESSES).trials
        first = [(min if kind == "good-guess" else max)(drawn, key=lambda t: t.value).params]
        given["prior"] = first
    else:
        given["source_studies"] = sources = _sources(task, kind, seed, yahpo)
        first = [source.best_params for source in sources]
    if method in _SYNE_TUNE:
        from tuning.benchmark import syne_tune_peers

        first = getattr(syne_tune_peers, method.replace("-", "_"))(sources, budgets[-1], seed)
    if method == "imde":
        study = _study(IMDESampler(seed=seed, **given), task, yahpo, budgets[-1])
    else:
        sampler = (IMDESampler if method == "imde-enqueued" else TPESampler)(seed=seed)
        study = _study(sampler, task, yahpo, budgets[-1], first=first)
    values = [trial.value for trial in study.trials]
    return {f"loss@{budget}": min(values[:budget]) for budget in budgets}


@click.group()
@split_option
@click.pass_context
def main(context: click.Context, split: str) -> None:
    """Warm starts on YAHPO Gym's tasks."""
    context.obj = tasks.GROUPS[f"{split}-yahpo"]


@main.command()
@click.argument("methods", nargs=-1)
@click.option("--on", multiple=True, type=click.Choice(list(KINDS)), default=list(KINDS))
@yahpo_option
@jobs_option
@click.pass_obj
def run(names: list[str], methods: list[str], on: list[str], yahpo: Path, jobs: int) -> None:
    """Does the missing runs of the METHODS, or of all."""
    for kind in on:
        seeds = {
            method: _SLOW_SEEDS if method in _SYNE_TUNE else _SEEDS
            for method in ("imde", *KINDS[kind][1])
            if method in methods or not methods
        }
        measure = partial(_measure, kind=kind, yahpo=yahpo)
        store("warm", kind).run_missing(runs_of(seeds, names), measure, jobs)


@main.command()
@click.pass_obj
def tables(names: list[str]) -> None:
    """Prints the ratios of regret: each method's to TPE's at 100 trials, and ours to each."""
    cold, units = store("tuning").read(), scales("tuning", names)
    longer = cold.loc[["tpe"], "loss@100"].rename({"tpe": "tpe at 100"})
    cold = cold.query("method in ('imde', 'tpe')").rename("cold {}".format, level="method")
    for kind, (budgets, _) in KINDS.items():
        runs = pd.concat([store("warm", kind).read(), cold])
        for budget in budgets:
            losses = pd.concat([runs[f"loss@{budget}"], longer])
            if "imde" not in by_method(losses, names):
                continue
            table = ratios(losses, units, "tpe at 100")[
                ["ratio", "ratio_low", "ratio_high", "runs"]
            ]
            for method in table.index:
                ours = ratios(losses.loc[list({method, "imde"})], units, method).loc["imde"]
                figures = ours[["ratio", "ratio_low", "ratio_high", "ahead"]]
                table.loc[method, ["ours over it", "low", "high", "ahead on"]] = list(figures)
            show(f"{kind}, {budget}", table)


if __name__ == "__main__":
    main()
