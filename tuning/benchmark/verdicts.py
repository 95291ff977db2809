"""Measures `summarize` and `noisy=True` on the noisy tasks, and the stopping rules on tuning tasks.

Each command first does the runs that are missing, so it can be stopped and started again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import click
import numpy as np
import optuna
import pandas as pd
from joblib import Parallel, delayed
from optuna.samplers import BaseSampler, TPESampler

from optuna_de import IMDESampler, summarize
from optuna_de.campaigns.regret import NEGLIGIBLE
from optuna_de.campaigns.study_job import SAMPLER_REVISION
from optuna_de.verdict.stopping import progress
from tuning.benchmark import tasks
from tuning.benchmark.noisy import SHAPES
from tuning.benchmark.scales import ScaledResults
from tuning.options import jobs_option, split_option, yahpo_option
from tuning.results_file import RESULTS, ResultsFile

Figures = dict[str, float]
_SAMPLERS: dict[str, Callable[..., BaseSampler]] = {
    "tpe": TPESampler,
    "imde-noisy": partial(IMDESampler, noisy=True),
    "imde": IMDESampler,
}
_OURS = dict.fromkeys(("imde-noisy", "imde"), SAMPLER_REVISION)
_NOISY_TRIALS, _LONG_TRIALS = 100, 300
_NOISY_FIGURES = ("best trial", "recommended", "error", "half width")
_PATIENCES = (10, 30, 50)
_RULES = ("StopOnConvergence", *(f"patience {count}" for count in _PATIENCES), "never")


def noisy_run(sampler: str, name: str, seed: int) -> Figures:
    """The true losses of the trial that looks best and of the one that `summarize` picks."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    task, losses = tasks.load(name, None), []

    def objective(trial: optuna.Trial) -> float:
        loss = task(trial)
        losses.append(loss.true)
        return loss.seen

    study = optuna.create_study(
        sampler=_SAMPLERS[sampler](seed=seed), direction=task.direction, study_name=f"{name} {seed}"
    )
    study.optimize(objective, _NOISY_TRIALS)
    found, unit = summarize(study), abs(task.value_of(0))
    true, (low, high) = losses[found.best_trial.number], found.interval
    error = ((low + high) / 2 - task.value_of(true)) / unit
    figures = losses[study.best_trial.number], true, error, (high - low) / 2 / unit
    return dict(zip(_NOISY_FIGURES, figures, strict=True))


def stopping_run(sampler: str, name: str, seed: int, yahpo: Path) -> Figures:
    """When each rule would have ended one long study, and its best value then."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    ends = dict.fromkeys(_RULES, _LONG_TRIALS)

    def ask_the_rules(study: optuna.Study, trial: optuna.trial.FrozenTrial) -> None:
        count, stalled = trial.number + 1, trial.number - study.best_trial.number
        ended = [f"patience {patience}" for patience in _PATIENCES if stalled >= patience]
        if ends[_RULES[0]] == _LONG_TRIALS and progress(study).converged:
            ended.append(_RULES[0])
        ends.update({rule: min(ends[rule], count) for rule in ended})

    study = optuna.create_study(sampler=_SAMPLERS[sampler](seed=seed))
    study.optimize(tasks.load(name, yahpo), _LONG_TRIALS, callbacks=[ask_the_rules])
    bests = np.minimum.accumulate([trial.value for trial in study.trials])
    trials = {f"{rule} trials": float(count) for rule, count in ends.items()}
    return trials | {f"{rule} best": float(bests[count - 1]) for rule, count in ends.items()}


class _Results:
    """A file of named figures for each sampler, task and seed."""

    def __init__(self, name: str, figures: Iterable[str], trials: int) -> None:
        self._file = ResultsFile(RESULTS / "benchmark" / f"{name}.csv", 6, revisions=_OURS)
        self._figures, self._trials = list(figures), trials

    def _read(self, sampler: str, task: str, figure: str) -> Mapping[int, float]:
        return self._file.figures(sampler, f"{task}: {figure}", self._trials)

    def complete(
        self, run: Callable[..., Figures], keys: Iterable[tuple[str, str, int]], jobs: int
    ) -> pd.DataFrame:
        """A row for each of the `keys`, having done the runs that were missing."""
        keys = list(keys)
        missing = [k for k in keys if any(k[2] not in self._read(*k[:2], f) for f in self._figures)]
        done = Parallel(jobs, return_as="generator")(delayed(run)(*key) for key in missing)
        for (sampler, task, seed), figures in zip(missing, done, strict=True):
            for figure, value in figures.items():
                self._file.enter(sampler, f"{task}: {figure}", seed, {self._trials: value})
        rows = [[*key, *(self._read(*key[:2], f)[key[2]] for f in self._figures)] for key in keys]
        return pd.DataFrame(rows, columns=["sampler", "task", "seed", *self._figures])


def _show(title: str, table: pd.DataFrame) -> None:
    click.echo(f"# {title}\n{table.to_string(float_format='{:.3g}'.format)}\n")


def _calibration(runs: pd.DataFrame) -> pd.Series:
    """How often the interval holds, and its width over that of the least one that holds 90%."""
    errors = runs["error"].abs()
    needed = errors.quantile(0.9)
    width = runs["half width"].mean() / needed if needed else math.nan
    return pd.Series({"holds": (errors <= runs["half width"] + 1e-12).mean(), "width": width})


@click.group()
def main() -> None:
    """The verdict of a study, against the truth."""


@main.command()
@click.argument("samplers", nargs=-1, type=click.Choice(list(_SAMPLERS)))
@split_option
@click.option("--runs", default=10, help="Seeds of each task.")
@jobs_option
def noisy(samplers: tuple[str, ...], split: str, runs: int, jobs: int) -> None:
    """The regret of the recommended trial and the interval, for TPE and the SAMPLERS or all."""
    chosen, names = dict.fromkeys(["tpe", *(samplers or _SAMPLERS)]), tasks.GROUPS[f"{split}-noisy"]
    keys = ((sampler, name, seed) for sampler in chosen for seed in range(runs) for name in names)
    table = _Results("noisy", _NOISY_FIGURES, _NOISY_TRIALS).complete(noisy_run, keys, jobs)
    table["shape"] = pd.Categorical(table["task"].str.extract(r"/(\w+)-")[0], SHAPES)
    means = table.groupby(["shape", "task", "sampler"], observed=True)[list(_NOISY_FIGURES[:2])]
    logs = np.log(means.mean().unstack() + NEGLIGIBLE)
    logs = logs.sub(logs["best trial", "tpe"], axis=0)
    ratios = logs.groupby("shape", observed=True).mean()
    ratios.loc["all"] = logs.mean()
    _show(f"true regret over that of TPE's best trial, {runs} seeds", np.exp(ratios))
    _show("the 90% interval", table.groupby("sampler").apply(_calibration))
    by_shape = table.groupby(["shape", "sampler"], observed=True).apply(_calibration)
    _show("the 90% interval by shape", by_shape.unstack())


@main.command()
@yahpo_option
@click.option("--runs", default=5, help="Seeds of each task.")
@jobs_option
def stopping(yahpo: Path, runs: int, jobs: int) -> None:
    """The trials that each rule saves and the regret that it adds, on the report tasks."""
    names = tasks.GROUPS["report-tuning"]
    figures = [f"{rule} {kind}" for rule in _RULES for kind in ("trials", "best")]
    keys = (("imde", name, seed) for seed in range(runs) for name in names)
    run = partial(stopping_run, yahpo=yahpo)
    table = _Results("stopping", figures, _LONG_TRIALS).complete(run, keys, jobs)
    scales = ScaledResults("tuning", "plain").scales(names)
    units = table["task"].map(lambda name: scales[name].typical - scales[name].best)
    rows = {}
    for rule in _RULES[:-1]:
        added = (table[f"{rule} best"] - table["never best"]) / units
        saved = 1 - table[f"{rule} trials"].mean() / _LONG_TRIALS
        rows[rule] = {"saved": saved, "added": added.mean(), "error": added.sem()}
        rows[rule]["worst"] = added.max()
    _show(f"trials saved of {_LONG_TRIALS}, and regret added, {runs} seeds", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
