"""A warm start on the real tables: one half of the rows is searched, and then the other.

python -m tuning.searches.second_half run --wheels FOLDER
python -m tuning.searches.second_half report
"""

from __future__ import annotations

import copy
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import optuna
import pandas as pd
from sklearn.base import is_classifier
from sklearn.model_selection import cross_val_score, train_test_split

from optuna_de import DESearchCV, IMDESampler
from tuning.options import split_option, wheels_option
from tuning.searches.report import cell, markdown
from tuning.searches.tables import GROUPS
from tuning.searches.tasks import Task, loss

RESULTS = Path(__file__).parents[1] / "results" / "second_half"
MODELS, SEEDS = ("svm", "lightgbm"), 5
_KEY = ["table", "model", "seed"]
_SOURCE_TRIALS, _FEW, _MANY = 50, 10, 40
NAMES = {
    "warm": f"`DESearchCV` with the first half's study, {_FEW} candidates",
    "cold": f"`DESearchCV` without it, {_FEW} candidates",
    "winner": "the first half's winner, with no search",
    "tpe_few": f"TPE, {_FEW} trials",
    "tpe_many": f"TPE, {_MANY} trials",
}


def halves(task: Task) -> tuple[Task, Task]:
    """Each trains on its own half of the training rows, and both hold out the same others."""
    x, y = task.training
    classes = y if is_classifier(task.estimator) else None
    x0, x1, y0, y1 = train_test_split(x, y, test_size=0.5, stratify=classes, random_state=task.seed)
    first, second = copy.deepcopy(task), copy.deepcopy(task)
    first.training, second.training = (x0, y0), (x1, y1)
    return first, second


def _gain(model: Any, x: Any, y: Any) -> float:
    return -loss(model, x, y)


def _tpe(task: Task, trials: int, seed: int) -> list[optuna.trial.FrozenTrial]:
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    for _ in range(trials):
        trial = study.ask(task.space)
        model = task.configured(trial.params)
        study.tell(trial, -cross_val_score(model, *task.training, scoring=_gain, cv=task.cv).mean())
    return study.trials


def _rounded(value: float) -> float:
    return value if isinstance(value, int) else float(f"{value:.4g}")


def _source_record(first: Task) -> dict[str, Any]:
    """With a seed of its own, or TPE would draw the same first trials on the second half."""
    trials = _tpe(first, _SOURCE_TRIALS, 1000 + first.seed)
    rows = [[*map(trial.params.get, first.space), trial.value] for trial in trials]
    return {"trials": [list(map(_rounded, row)) for row in rows]}


def _source(task: Task, record: dict[str, Any]) -> optuna.Study:
    study = optuna.create_study(study_name="first half")
    for *values, value in record["trials"]:
        params = dict(zip(task.space, values, strict=True))
        study.add_trial(optuna.create_trial(params=params, distributions=task.space, value=value))
    return study


def _peers(second: Task, source: optuna.Study) -> dict[str, float]:
    trials = _tpe(second, _MANY, second.seed)
    few, many = (min(trials[:count], key=lambda t: t.values[0]).params for count in (_FEW, _MANY))
    winners = {"winner": source.best_params, "tpe_few": few, "tpe_many": many}
    return {name: _rounded(second.held_out_loss(params)) for name, params in winners.items()}


def _ours(second: Task, source: optuna.Study) -> dict[str, float]:
    """The sampler's sources take the same path through the search as those of `warm_start`."""
    samplers = {"warm": IMDESampler(n_trials=_FEW, source_studies=[source]), "cold": "imde"}
    options = {"scoring": _gain, "cv": second.cv, "refit": False, "random_state": second.seed}
    search = partial(DESearchCV, second.estimator, second.space, n_trials=_FEW, **options)
    return {
        name: _rounded(second.held_out_loss(search(algorithm=a).fit(*second.training).best_params_))
        for name, a in samplers.items()
    }


def _read(path: Path) -> dict[tuple[Any, ...], dict[str, Any]]:
    records = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {tuple(record.pop("key")): record for record in records}


def _kept(path: Path, key: tuple[Any, ...], make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    if (record := _read(path).get(key)) is None:
        record = make()
        with path.open("a") as file:
            file.write(json.dumps({"key": key, **record}, separators=(",", ":")) + "\n")
    return record


results_option = click.option("--results", type=click.Path(path_type=Path), default=RESULTS)


@click.group()
def main() -> None:
    """Held-out loss after a few candidates, with and without an earlier search."""


@main.command()
@split_option
@results_option
@wheels_option
@click.option("--table", "tables", multiple=True, help="[default: all of the split]")
@click.option("--model", "models", type=click.Choice(MODELS), multiple=True, default=MODELS)
@click.option("--seed", "seeds", type=int, multiple=True, default=range(SEEDS))
def run(
    split: str,
    results: Path,
    wheels: Path,
    tables: tuple[str, ...],
    models: tuple[str, ...],
    seeds: tuple[int, ...],
) -> None:
    """Makes the runs that are missing. To run only our side again, delete ours.jsonl."""
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    results.mkdir(parents=True, exist_ok=True)
    for key in [(t, m, seed) for seed in seeds for m in models for t in tables or GROUPS[split]]:
        first, second = halves(Task(*key, wheels))
        record = _kept(results / "sources.jsonl", key, partial(_source_record, first))
        for name, method in (("peers", _peers), ("ours", _ours)):
            _kept(results / f"{name}.jsonl", key, partial(method, second, _source(second, record)))
        print(*key, flush=True)


@main.command()
@split_option
@results_option
def report(split: str, results: Path) -> None:
    """Prints held-out losses as ratios: geometric means over the tasks, with 95% intervals."""
    peers, ours = _read(results / "peers.jsonl"), _read(results / "ours.jsonl")
    keys = [key for key in ours if key in peers and key[0] in GROUPS[split]]
    click.echo(f"{len(keys)} of {len(GROUPS[split]) * len(MODELS) * SEEDS} runs per method.\n")
    if not keys:
        return
    index = pd.MultiIndex.from_tuples(keys, names=_KEY)
    # A held-out set without a single error must not decide the mean.
    logs = np.log(pd.DataFrame([peers[key] | ours[key] for key in keys], index).clip(lower=1e-4))
    few, many = (logs.sub(logs[name], axis=0) for name in ("tpe_few", "tpe_many"))
    header = ["held-out loss", f"over TPE's at {_FEW}", f"over TPE's at {_MANY}", "median task"]
    medians = np.exp(many.groupby(_KEY[:2]).mean().median())
    rows = [[NAMES[n], cell(few[n]), cell(many[n]), f"{medians[n]:.3f}"] for n in NAMES]
    click.echo(markdown(header, rows) + "\n")
    by_table = np.exp(many.groupby("table").mean()[list(NAMES)]).iterrows()
    rows = [[table, *(f"{ratio:.3f}" for ratio in ratios)] for table, ratios in by_table]
    click.echo(markdown([f"over TPE's at {_MANY}", *NAMES], rows))


if __name__ == "__main__":
    main()
