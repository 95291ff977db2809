"""`tracked_studies`, which finds the runs that are studies and reads them back."""

from __future__ import annotations

import json
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

from mlflow.entities import Run
from optuna import Study

from optuna_de._support.credentials import masked
from optuna_de._support.wording import counted
from optuna_de.study.rebuilt import rebuilt_study
from optuna_de.tracking.experiments import ExperimentChoice
from optuna_de.tracking.failures import reason
from optuna_de.tracking.identity import KEY_TAG
from optuna_de.tracking.runs import Destination
from optuna_de.tracking.store import Store, store_at
from optuna_de.tracking.trial_table import Row, mark_infeasible, rows_of, trials_of
from optuna_de.tracking.uris import resolve_uri

_TABLE = "trials.json"
_BAR_VARIABLE = "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR"
_OLD_VERSIONS = ("0.1.", "0.2.")  # whose tables show neither constraints nor `None`


def tracked_studies(
    experiment: str | None = None,
    *,
    tracking_uri: str | None = None,
    include_unfinished: bool = False,
) -> list[Study]:
    """Reads the studies and searches of an MLflow experiment, for a sampler's `source_studies`.

    Args:
        experiment: The experiment's name. By default the one that `MLflowTracker()` writes to.
        tracking_uri: The store, as for `MLflowTracker`.
        include_unfinished: Whether to read runs that were interrupted or failed too. False by
            default, so that a study that is resumed does not find itself among its sources.

    Returns:
        Studies in memory, in the order in which their runs ended. Each has its run's name, and
        the run's id as the user attribute "run_id". A search's trials have the values that the
        estimator was given. If there is no study yet, the list is empty and a warning says why.

    Raises:
        ValueError: If the store cannot be reached.

    Example:
        >>> sampler = IMDESampler(source_studies=tracked_studies("churn"))  # doctest: +SKIP
    """
    if not isinstance(experiment, str | None):
        raise TypeError(f"experiment must be the name of one experiment, not {experiment!r:.60}.")
    store = store_at(resolve_uri(tracking_uri))
    try:
        runs = _study_runs(store, experiment, include_unfinished)
    except _NoStudies as why:
        warnings.warn(f"There is no study to learn from yet: {why}.", stacklevel=2)
        return []
    studies: dict[str, Study] = {}
    unread = []
    for run in runs:
        name, run_id = run.info.run_name or "", run.info.run_id
        name = f"{name} {run_id[:8]}".strip() if name in studies or not name else name
        try:
            studies[name] = _study(store, run, name)
        except Exception as error:  # each store of files has its own kinds, as has a damaged file
            unread.append(f"{name!r:.80} ({reason(error, store.uri)})")
    if unread:
        warnings.warn(
            f"Left out {counted(len(unread), 'run')} whose {_TABLE} cannot be read, such as "
            f"{unread[0]}. log_study writes a study's table again.",
            stacklevel=2,
        )
    return list(studies.values())


class _NoStudies(Exception):
    """Says why."""


def _study_runs(store: Store, name: str | None, include_unfinished: bool) -> list[Run]:
    if store.path and not store.path.is_file():  # reading must not create it
        raise _NoStudies(f"there is no MLflow store at {store.path}")
    store.check(lambda: store.client.search_experiments(max_results=1))
    chosen = ExperimentChoice(name, None) if name else ExperimentChoice.current(store)
    if chosen.id is None:
        found = store.client.get_experiment_by_name(chosen.name or "")
        if found is None or found.lifecycle_stage == "deleted":
            names = [each.name for each in store.client.search_experiments()]
            hint = "".join(
                f" (did you mean {n!r}?)" for n in get_close_matches(name or "", names, 1)
            )
            raise _NoStudies(f"{masked(store.uri)} has no experiment {chosen.name!r}{hint}")
        chosen.id = str(found.experiment_id)
    runs = list(_with_tables(Destination(store, chosen)))
    wanted = [run for run in runs if include_unfinished or run.info.status == "FINISHED"]
    if not wanted:
        hint = f", and include_unfinished=True would read {len(runs)} more" * bool(runs)
        raise _NoStudies(f"the experiment {chosen.name or chosen.id!r} has none finished{hint}")
    return sorted(wanted, key=lambda run: (run.info.end_time or 0, run.info.run_id))


def _with_tables(place: Destination) -> Iterator[Run]:
    # The store itself passes over the nested runs, of which there can be thousands.
    for run in place.search("params.direction LIKE 'm%'"):
        tags = run.data.tags
        if KEY_TAG in tags and f'"{_TABLE}"' in tags.get("mlflow.loggedArtifacts", ""):
            yield run


def _study(store: Store, run: Run, name: str) -> Study:
    directions = run.data.params["direction"].split(",")
    is_old = run.data.tags.get("version.optuna-de", "").startswith(_OLD_VERSIONS)
    read = partial(_read_table, store, run)
    rows = read(_TABLE)
    if is_old and not any("feasible" in row for row in rows):
        mark_infeasible(rows, directions, *_best_feasible(store, run, read))
    study = rebuilt_study(name, directions, trials_of(rows, len(directions), is_old))
    study.set_user_attr("run_id", run.info.run_id)
    return study


@contextmanager
def _without_bars() -> Iterator[None]:
    """MLflow would draw one for each small file, and has no argument against it."""
    is_unset = _BAR_VARIABLE not in os.environ
    os.environ.setdefault(_BAR_VARIABLE, "false")
    try:
        yield
    finally:
        if is_unset:
            os.environ.pop(_BAR_VARIABLE, None)


def _read_table(store: Store, run: Run, file: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder, _without_bars():
        path = store.client.download_artifacts(run.info.run_id, file, folder)
        return rows_of(json.loads(Path(path).read_bytes()))


def _best_feasible(
    store: Store, run: Run, read: Callable[[str], list[Row]]
) -> tuple[list[Row], float]:
    """The run's front or its best value, and the number of trials of which that is the best."""
    if '"front.json"' in run.data.tags["mlflow.loggedArtifacts"]:
        return read("front.json"), float("inf")
    history: list[Any] = store.client.get_metric_history(run.info.run_id, "best_value")
    last = max(history, key=lambda metric: (metric.step, metric.timestamp), default=None)
    return ([{"value": last.value}], last.step) if last else ([], 0)
