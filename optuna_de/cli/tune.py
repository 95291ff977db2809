"""`optuna-de tune`."""

from __future__ import annotations

import json
import math
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from optuna_de.cli.shared import (
    jobs_option,
    open_tracker,
    seed_option,
    tracking_options,
    where_to_look,
)

if TYPE_CHECKING:
    from optuna_de.tables.task import TableTask


@click.command()
@click.argument("data")
@click.option("--target", metavar="COLUMN", default="target", help="The column to predict.")
@click.option(
    "--model",
    type=click.Choice(["logistic", "svm", "forest", "boosting", "mlp"]),
    default="boosting",
)
@click.option(
    "--trials", type=click.IntRange(1), default=60, metavar="N", help="In all, when resuming."
)
@seed_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--task", type=click.Choice(["classification", "regression"]), help="[default: inferred]"
)
@click.option("--scoring", metavar="NAME", help="A scikit-learn scorer.  [default: accuracy or r2]")
@click.option("--folds", type=click.IntRange(2), default=5, metavar="K")
@click.option(
    "--test-size", type=click.FloatRange(0, 0.9, min_open=True), default=0.2, metavar="SHARE"
)
@click.option("--algorithm", default="imde", help="The variant that searches.")
@click.option(
    "--storage", metavar="FILE_OR_URL", help="Keeps the study, so that a rerun resumes it."
)
@jobs_option
@click.option("--encoding", help="[default: detected]")
@click.option("--delimiter", help="One character, or 'tab'.  [default: detected]")
@click.option("--decimal", type=click.Choice([".", ","]), help="[default: detected]")
@click.option("--na", multiple=True, metavar="TEXT", help="Another spelling of a missing value.")
@click.option("--drop", multiple=True, metavar="COLUMN", help="A column to leave out.")
@tracking_options
def tune(as_json: bool, **given: Any) -> None:
    """Tune a model on a table.

    DATA is a CSV, TSV or Parquet file of up to 200 MB, or one of scikit-learn's datasets: iris,
    wine, digits, breast_cancer, diabetes.
    """
    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        # A search tries settings that converge badly; their scores say so.
        warnings.filterwarnings("ignore", module="sklearn")
        outcome = _search(*_prepare(given), given)
    if as_json:
        defined = {
            k: None if isinstance(v, float) and math.isnan(v) else v for k, v in outcome.items()
        }
        click.echo(json.dumps(defined))
    else:
        click.echo(_summary(outcome, given["tracking_uri"]))
    if outcome["interrupted"]:
        sys.exit(130)


def _prepare(given: dict[str, Any]) -> tuple[TableTask, dict[str, Any]]:
    from optuna_de.tables.columns import interpret
    from optuna_de.tables.files import read_source
    from optuna_de.tables.task import TableTask, infer_task

    delimiter = "\t" if given["delimiter"] in ("tab", "\\t") else given["delimiter"]
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError("--delimiter must be one character, or 'tab'.")
    raw = read_source(given["data"], given["target"], given["encoding"], delimiter)
    data = interpret(raw, given["target"], given["decimal"], given["na"], given["drop"])
    kind, reason = infer_task(data.target)
    kind = given["task"] or kind
    settings = {name: given[name] for name in ("scoring", "folds", "test_size", "seed", "jobs")}
    task = TableTask(data, given["model"], kind, **settings)

    why = (
        "as asked"
        if given["task"]
        else f"as {data.target.name!r} has {reason}; --task changes that"
    )
    sizes = f"{task.sizes['train_rows']} rows to tune on and {task.sizes['test_rows']} held out"
    columns = f"{len(data.numeric)} numeric and {len(data.categorical)} categorical columns"
    click.echo("\n".join([*data.notes, f"Task: {kind}, {why}.", f"{sizes}; {columns}."]), err=True)
    facts = {
        "model": given["model"],
        "task": kind,
        "target": data.target.name,
        "scoring": task.scoring,
    }
    return task, facts | task.sizes


def _search(task: TableTask, facts: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    from optuna_de.algorithms.registry import canonical_name
    from optuna_de.samplers.quiet import quiet_study
    from optuna_de.samplers.variants import SAMPLERS
    from optuna_de.tables.study import open_storage, run_trials, scored_trials

    sampler = SAMPLERS[canonical_name(given["algorithm"])](seed=given["seed"])
    storage = open_storage(given["storage"]) if given["storage"] else None
    try:
        untuned = {"untuned_score": task.cross_validate({}), "untuned_test_score": task.fit({})[1]}
    except AttributeError as error:  # the scorer needs a method that this model lacks
        raise ValueError(f"--scoring {task.scoring} does not suit this model: {error}") from None
    # Other data or settings make another study, so a storage never mixes scores.
    study = quiet_study(sampler, "maximize", storage, f"{given['model']}-{task.fingerprint[:12]}")
    name, interrupted = f"{Path(given['data']).name} {given['model']}", False
    with open_tracker(given, run_name=name, log_model=True) as tracker:
        try:
            run_trials(study, task, given["trials"], tracker)
        except KeyboardInterrupt:
            if not scored_trials(study):
                raise
            interrupted = True
            click.echo("Interrupted: fitting the best so far. Ctrl-C again gives up.", err=True)
        best = min(scored_trials(study), key=lambda trial: -trial.values[0])
        model, test_score = task.fit(best.params)
        scores = {"best_score": best.values[0], "test_score": test_score, **untuned}
        tracker.end_search(
            study, "interrupted" if interrupted else "finished", facts, best.params, model, scores
        )
    return {
        "best_params": best.params,
        **scores,
        **facts,
        "trials": len(scored_trials(study)),
        "interrupted": interrupted,
        "run_id": tracker.run_id,
        "model_uri": tracker.model_uri,
    }


def _summary(outcome: dict[str, Any], tracking_uri: str | None) -> str:
    width = max(len(outcome["scoring"]), len("untuned"))
    lines = [f"Best parameters of {outcome['trials']} trials:"]
    for name, value in outcome["best_params"].items():
        lines.append(f"  {name} = {f'{value:.6g}' if isinstance(value, float) else value}")
    lines += ["", f"{outcome['scoring']:{width}}  {'cross-validated':>15}  {'test':>10}"]
    rows = [
        ("tuned", "best_score", "test_score"),
        ("untuned", "untuned_score", "untuned_test_score"),
    ]
    lines += [
        f"{label:{width}}  {outcome[cv]:15.4f}  {outcome[test]:10.4f}" for label, cv, test in rows
    ]
    lines += ["", where_to_look(outcome["run_id"], tracking_uri)]
    if outcome["model_uri"]:
        lines.append(f"Model: {outcome['model_uri']}")
    return "\n".join(lines)
