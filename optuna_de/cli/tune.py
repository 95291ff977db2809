"""`optuna-de tune`."""

from __future__ import annotations

import json
import math
import shlex
import sys
import warnings
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from optuna_de._support.wording import announce, counted
from optuna_de.cli.reading import format_options, given_format
from optuna_de.cli.shared import jobs_option, seed_option, tracking_options, where_to_look

if TYPE_CHECKING:
    from optuna_de.tables.dataset import Dataset
    from optuna_de.tables.tune import TableTask


class _Choices(click.Choice):  # type: ignore[type-arg]  # generic only from Click 8.2
    """One or more, with commas between. Their order has no effect."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        one = super().convert
        chosen = {one(name.strip(), param, ctx) for name in value.split(",")}
        return ",".join(name for name in self.choices if name in chosen)


@click.command()
@click.argument("data")
@click.option("--target", metavar="COLUMN", default="target", help="The column to predict.")
@click.option(
    "--model",
    type=_Choices(["logistic", "svm", "forest", "boosting", "mlp"]),
    default="boosting",
    help="Several, as in svm,forest, compete in one search. For regression, logistic is ridge.",
)
@click.option(
    "--trials", type=click.IntRange(1), default=60, metavar="N", help="In all, when resuming."
)
@click.option(
    "--timeout",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="Search for this long, cheap settings first. --trials then counts only if given.",
)
@click.option("--no-race", is_flag=True, help="Score even hopeless settings on every fold.")
@seed_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--task", type=click.Choice(["classification", "regression"]), help="[default: inferred]"
)
@click.option(
    "--scoring",
    metavar="NAME",
    help="A scikit-learn scorer.  [default: r2, accuracy, or balanced_accuracy if a class is rare]",
)
@click.option("--folds", type=click.IntRange(2), default=5, metavar="K")
@click.option(
    "--test-size", type=click.FloatRange(0, 0.9, min_open=True), default=0.2, metavar="SHARE"
)
@click.option("--time", metavar="COLUMN", help="Test on the latest rows, and validate forwards.")
@click.option("--group", metavar="COLUMN", help="Keep each group on one side of every split.")
@click.option(
    "--shuffle", is_flag=True, help="The rows are independent, whatever their dates or identifiers."
)
@click.option("--algorithm", default="imde", help="The variant that searches.")
@click.option(
    "--storage", metavar="FILE_OR_URL", help="Keeps the study, so that a rerun resumes it."
)
@click.option(
    "--warm-start", is_flag=True, help="Learn from the same models' earlier searches in --storage."
)
@jobs_option
@format_options
@click.option("--drop", multiple=True, metavar="COLUMN", help="A column to leave out.")
@click.option("--keep", multiple=True, metavar="COLUMN", help="A column to use in any case.")
@click.option("--categorical", multiple=True, metavar="COLUMN", help="A column of labels.")
@click.option("--numeric", multiple=True, metavar="COLUMN", help="A column of numbers.")
@click.option("--dry-run", is_flag=True, help="Show how each column is read, and fit nothing.")
@tracking_options
def tune(as_json: bool, dry_run: bool, **given: Any) -> None:
    """Tune a model on a table.

    DATA is a text, Excel or Parquet file of up to 200 MB, which may be compressed, or one of
    scikit-learn's datasets: iris, wine, digits, breast_cancer, diabetes.
    """
    from optuna_de.tables.dataset import Choices, read_dataset

    source = click.get_current_context().get_parameter_source("trials")
    if given["timeout"] is not None and not math.isfinite(given["timeout"]):
        raise click.BadParameter("give a finite number of seconds.", param_hint="--timeout")
    if (given["time"] is not None) + (given["group"] is not None) + given["shuffle"] > 1:
        raise click.UsageError("Give only one of --time, --group and --shuffle.")
    if given["warm_start"] and not given["storage"]:
        raise click.UsageError(
            "--warm-start learns from the searches in --storage: give one, such as tune.db."
        )
    if given["timeout"] and source == ParameterSource.DEFAULT:
        given["trials"] = None
    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        # A search tries settings that converge badly; their scores say so.
        warnings.filterwarnings("ignore", module="sklearn")
        choices = Choices(**{field.name: given[field.name] for field in fields(Choices)})
        data = read_dataset(given["data"], given_format(given), choices)
        outcome = _dry_run(data, given) if dry_run else _tune(data, given)
    outcome["columns"] = {name: reading.kind for name, reading in data.columns.items()}
    if as_json:
        defined = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in outcome.items()
        }
        click.echo(json.dumps(defined))
    else:
        click.echo(_column_report(outcome) if dry_run else _report(outcome, given["tracking_uri"]))
    if outcome.get("interrupted"):
        sys.exit(130)


def _task(data: Dataset, given: dict[str, Any]) -> TableTask:
    from optuna_de.tables.tune import TableTask

    task = TableTask(data, *(given[n] for n in ("model", "scoring", "folds", "test_size", "seed")))
    del data.cells  # their text makes room for the search
    return task


def _leak_message(names: list[str], data: Dataset) -> str:
    listing = ", ".join(map(repr, names[:10])) + f" and {len(names) - 10} more" * (len(names) > 10)
    subject = f"Column {listing}" if len(names) == 1 else f"Each of the columns {listing}"
    return f"{subject} alone predicts {data.target.name!r} almost perfectly."


def _check_leaks(task: TableTask, data: Dataset) -> None:
    if names := [name for name in task.leaks if name not in data.choices.keep]:
        drop, keep = (
            " ".join(f"{flag} {shlex.quote(name)}" for name in names[:10])
            for flag in ("--drop", "--keep")
        )
        raise ValueError(
            f"{_leak_message(names, data)} If that is not known at the time of a prediction, pass "
            f"{drop}. If it is, pass {keep}."
        )


def _warnings(task: TableTask, data: Dataset) -> list[str]:
    kept = [name for name in task.leaks if name in data.choices.keep]
    return [_leak_message(kept, data)] * bool(kept) + task.untested_classes()


def _warn(found: list[str]) -> list[str]:
    for text in found:
        announce(f"Warning: {text}")
    return found


def _facts(task: TableTask | None, data: Dataset) -> dict[str, Any]:
    """What a dry run and a search both report."""
    return {
        "task": data.task,
        "target": data.target.name,
        "scoring": task and task.scoring.name,
        "split": task and task.structure.kind,
        "split_by": task and task.structure.column,
    }


def _dry_run(data: Dataset, given: dict[str, Any]) -> dict[str, Any]:
    """A dry run shows the columns even of a table that cannot be tuned on as it is."""
    task, found = None, []
    try:
        task = _task(data, given)
        found += _warnings(task, data)
        _check_leaks(task, data)
    except ValueError as error:
        found.append(f"Tuning would be refused. {error}")
    return _facts(task, data) | {
        "rows": len(data.target),
        "reasons": {name: str(reading) for name, reading in data.columns.items()},
        "warnings": _warn(found),
    }


def _tune(data: Dataset, given: dict[str, Any]) -> dict[str, Any]:
    from optuna_de.cli.tune_search import tune_table

    task = _task(data, given)
    if Path(given["data"]).is_file():
        _check_leaks(task, data)
    train, test = len(task.split.train), len(task.split.test)
    features = counted(len(data.features.columns), "feature")
    announce(f"{train} rows to tune on and {test} held out; {features}.")
    facts = _facts(task, data) | {"model": given["model"], "train_rows": train, "test_rows": test}
    decisions = {
        "split": facts["split"],
        "split_by": facts["split_by"],
        "class_weights": task.scoring.is_weighted,
        "kept": sorted(data.choices.keep),
        "dropped": sorted(data.choices.drop),
        "leaks": task.leaks,
        "positive_class": None if task.scoring.positive is None else str(task.scoring.positive),
        "warnings": _warn(_warnings(task, data)),
    }
    left_out = [name for name, reading in data.columns.items() if reading.kind == "left out"]
    given = given | {"left_out": left_out, "decisions": decisions}
    return tune_table(task, facts, given) | {"warnings": decisions["warnings"]}


def _report(outcome: dict[str, Any], tracking_uri: str | None) -> str:
    width = max(len(outcome["scoring"]), len("baseline"))
    lines = [f"Best parameters of {outcome['trials']} trials:"]
    if outcome["kept_untuned"]:
        lines = [f"None of {outcome['trials']} trials beat the untuned model, so it is kept:"]
    if has_choice := len(outcome["models"]) > 1:
        ranked = sorted(outcome["models"].items(), key=lambda pair: -pair[1])
        listing = ", ".join(f"{name} {score:.4f}" for name, score in ranked)
        lines.insert(0, f"The best model is {outcome['model']}. Cross-validated: {listing}.")
    for name, value in outcome["best_params"].items():
        lines.append(f"  {name} = {f'{value:.6g}' if isinstance(value, float) else value}")
    lines += ["", f"{outcome['scoring']:{width}}  {'cross-validated':>15}  {'test':>10}"]
    rows = [
        ("tuned", "best_score", "test_score"),
        ("untuned", "untuned_score", "untuned_test_score"),
        ("baseline", "baseline_score", "baseline_test_score"),
    ]
    lines += [
        f"{label:{width}}  {outcome[cv]:15.4f}  {outcome[test]:10.4f}" for label, cv, test in rows
    ]
    guess = "commonest class" if outcome["task"] == "classification" else "mean"
    lines[-2] += f"  ({outcome['untuned_model']})" * has_choice
    lines[-1] += f"  (always the {guess})"
    lines += ["", *outcome["verdict"]["report"], ""]
    if outcome["model_uri"]:
        lines.append(f"Model: {outcome['model_uri']}")
    lines.append(where_to_look(outcome["run_id"], outcome["link"], tracking_uri))
    return "\n".join(lines)


def _column_report(outcome: dict[str, Any]) -> str:
    names = [name if name.isprintable() else repr(name) for name in outcome["columns"]]
    width = min(40, max(map(len, [*names, "column"])))
    rows = zip(names, outcome["columns"].values(), outcome["reasons"].values(), strict=True)
    lines = [f"{n:{width}}  {kind:8}  {why}" for n, kind, why in [("column", "kind", "why"), *rows]]
    return "\n".join([*lines, "", f"Rows: {outcome['rows']:,}. Nothing was fitted."])
