"""Options and output that several commands share."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from optuna_de.tracking.tracker import MLflowTracker

Command = Callable[..., Any]


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several option decorators as one."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


tracking_uri_option = click.option(
    "--tracking-uri",
    metavar="URI",
    help="The MLflow store.  [default: MLFLOW_TRACKING_URI, else sqlite:///mlruns/mlflow.db]",
)
tracking_options = options(
    tracking_uri_option,
    click.option(
        "--experiment", metavar="NAME", help="The MLflow experiment.  [default: optuna-de]"
    ),
    click.option("--experiment-id", metavar="ID", help="An existing experiment, by its id."),
)
seed_option = click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="S")
jobs_option = click.option(
    "--jobs", type=int, default=1, help="Processes to use; -1 for all cores."
)


def open_tracker(given: Mapping[str, Any], **settings: Any) -> MLflowTracker:
    """The tracker that a command's `tracking_options` ask for."""
    from optuna_de.tracking.tracker import MLflowTracker

    chosen = {name: given[name] for name in ("experiment", "experiment_id", "tracking_uri")}
    return MLflowTracker(**chosen, **settings)


def where_to_look(run_id: str | None, link: str | None, tracking_uri: str | None) -> str:
    if run_id is None:
        return "The run could not be written to MLflow."
    from optuna_de._support.credentials import masked
    from optuna_de.tracking.uris import has_own_ui, resolve_uri

    if has_own_ui(resolve_uri(tracking_uri)):
        return f"MLflow run {run_id}. See it at:\n{link}"
    store = f" --tracking-uri {shlex.quote(masked(tracking_uri))}" if tracking_uri else ""
    return f"MLflow run {run_id}. Start `optuna-de ui{store}`, and see it at:\n{link}"
