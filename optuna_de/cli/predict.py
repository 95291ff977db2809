"""`optuna-de predict`."""

from __future__ import annotations

import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from optuna_de._support.wording import announce, counted
from optuna_de.cli.reading import format_options, given_format
from optuna_de.cli.shared import tracking_uri_option


@click.command()
@click.argument("model_uri")
@click.argument("file")
@click.option(
    "--output",
    type=click.Path(dir_okay=False, allow_dash=True, readable=False),
    default="-",
    show_default=False,
    help="A .csv, .tsv or .parquet file.  [default: CSV on standard output]",
)
@click.option("--probabilities", is_flag=True, help="Add a column for each class's probability.")
@format_options
@tracking_uri_option
def predict(model_uri: str, file: str, output: str, probabilities: bool, **given: Any) -> None:
    """Write a table's rows with a tuned model's predictions.

    MODEL_URI is what `optuna-de tune` printed, or a model's folder. FILE is read as the training
    file was, and needs no target.
    """
    from optuna_de.tables.output import check_destination, write_file, write_table
    from optuna_de.tables.prediction import MODEL_TYPES, predict_file
    from optuna_de.tracking.loading import load_model

    check_destination(Path(output), Path(file))
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")  # it buries the notes
    with redirect_stdout(sys.stderr):
        model = load_model(model_uri, given["tracking_uri"], MODEL_TYPES)
        table = predict_file(model, file, given_format(given), given["na"], probabilities)
    if output == "-":
        write_table(table, sys.stdout.buffer)
    else:
        write_file(table, Path(output))
        announce(f"Wrote {counted(len(table), 'row')} to {output}.")
