"""`tracked_studies`, which finds the runs that are studies and reads them back."""

from __future__ import annotations

import warnings
from difflib import get_close_matches
from functools import partial

from mlflow.entities import Run
from optuna import Study

from optuna_de._support.credentials import masked
from optuna_de._support.wording import counted
from optuna_de.legacy.runs import upgraded_table
from optuna_de.study.rebuilt import rebuilt_study
from optuna_de.tracking.content.table import FRONT, TRIALS, TableRow, rows_of, trial_of
from optuna_de.tracking.delivery.experiments import current_experiment
from optuna_de.tracking.delivery.failures import TrackingError, reason
from optuna_de.tracking.delivery.sender import sender_to
from optuna_de.tracking.delivery.store import Store, store_at
from optuna_de.tracking.delivery.sync import KEY_TAG, TABLES_TAG
from optuna_de.tracking.uris import resolve_uri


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
        except TrackingError:
            raise
        except Exception as error:  # each store of files has its own kinds, as has a damaged file
            store.check()  # an outage must not pass for a study that is missing
            unread.append(f"{name!r:.80} ({reason(error, store.uri)})")
    if unread:
        warnings.warn(
            f"Left out {counted(len(unread), 'run')} whose {TRIALS} cannot be read, such as "
            f"{unread[0]}. log_study writes a study's table again.",
            stacklevel=2,
        )
    return list(studies.values())


class _NoStudies(TrackingError):
    """Says why."""


def _study_runs(store: Store, name: str | None, include_unfinished: bool) -> list[Run]:
    if store.path and not store.path.is_file():  # reading must not create it
        raise _NoStudies(f"there is no MLflow store at {store.path}")
    store.check()
    sender_to(store).finish()
    name, experiment_id = (name, None) if name else current_experiment(store)
    with store.explaining_errors():
        runs = store.read(lambda: _with_tables(store, experiment_id or _id_of(store, str(name))))
    wanted = [run for run in runs if include_unfinished or run.info.status == "FINISHED"]
    if not wanted:
        hint = f", and include_unfinished=True would read {len(runs)} more" * bool(runs)
        raise _NoStudies(f"the experiment {name or experiment_id!r} has none finished{hint}")
    return sorted(wanted, key=lambda run: (run.info.end_time or 0, run.info.run_id))


def _id_of(store: Store, name: str) -> str:
    found = store.client.get_experiment_by_name(name)
    if found is None or found.lifecycle_stage == "deleted":
        close = get_close_matches(name, [e.name for e in store.client.search_experiments()], 1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise _NoStudies(f"{masked(store.uri)} has no experiment {name!r}{hint}")
    return str(found.experiment_id)


def _with_tables(store: Store, experiment_id: str) -> list[Run]:
    # The store itself passes over the nested runs, of which there can be thousands.
    runs = store.search(experiment_id, "params.direction LIKE 'm%'")
    return [run for run in runs if KEY_TAG in run.data.tags and _has_table(run, TRIALS)]


def _has_table(run: Run, name: str) -> bool:
    return f'"{name}"' in run.data.tags.get(TABLES_TAG, "")


def _study(store: Store, run: Run, name: str) -> Study:
    directions = run.data.params["direction"].split(",")
    best_feasible = partial(_best_feasible, store, run)
    rows = upgraded_table(_read_table(store, run, TRIALS), run.data.tags, directions, best_feasible)
    study = rebuilt_study(name, directions, [trial_of(row, len(directions)) for row in rows])
    study.set_user_attr("run_id", run.info.run_id)
    return study


def _read_table(store: Store, run: Run, file: str) -> list[TableRow]:
    return rows_of(store.read(lambda: store.download(run.info.run_id, file)))


def _best_feasible(store: Store, run: Run) -> tuple[list[TableRow], float]:
    """The run's front or its best value, and the number of trials of which that is the best."""
    if _has_table(run, FRONT):
        return _read_table(store, run, FRONT), float("inf")
    last = next((m for m in run.data.to_proto().metrics if m.key == "best_value"), None)
    return ([{"value": last.value}], last.step) if last else ([], 0)
