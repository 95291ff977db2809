"""`MLflowTracker` and `log_study`."""

from __future__ import annotations

import atexit
import multiprocessing.util
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from importlib import import_module
from types import TracebackType
from typing import Any, Self, overload

import mlflow
from optuna import Study, Trial
from optuna.trial import FrozenTrial

from optuna_de._support.credentials import conceal, unless_secret, without_credentials
from optuna_de._support.pickling import split_state, versioned_state
from optuna_de.core.checks import check_integer
from optuna_de.core.records import CANDIDATE_ATTR, Record, Setup, Status, status_after
from optuna_de.legacy.runs import upgraded_tracker
from optuna_de.tracking.content.run import Destination
from optuna_de.tracking.content.search import SearchOutcome
from optuna_de.tracking.content.setup import version_tags
from optuna_de.tracking.content.standalone import StandaloneContent
from optuna_de.tracking.content.study import StudyContent
from optuna_de.tracking.content.text import as_tags
from optuna_de.tracking.delivery._mlflow import context_tags
from optuna_de.tracking.delivery.experiments import current_experiment, usable_experiment
from optuna_de.tracking.delivery.sender import Delivery, sender_to, senders
from optuna_de.tracking.delivery.store import Store, store_at, with_known_credentials
from optuna_de.tracking.open_runs import StandaloneRun, StudyRun
from optuna_de.tracking.parent_run import ParentRun
from optuna_de.tracking.uris import is_databricks, resolve_uri
from optuna_de.tracking.workers import after_optimize

_PICKLE_VERSION = 1
# Each is kept in the attribute of that name with an underscore.
_PICKLED = (
    *("experiment", "experiment_id", "tags", "run_name", "trial_runs", "log_model", "max_points"),
    *("parent_id", "is_sklearn_autolog"),
)
_TRANSIENT = ("_lock", "_studies", "_runs", "_latest", "_blocks", "_is_restored")
_is_checking = ContextVar("is_checking", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Trackers made in here do not ask their store first, so an outage only delays their runs."""
    token = _is_checking.set(False)
    try:
        yield
    finally:
        _is_checking.reset(token)


class MLflowTracker:
    """Records studies and runs in MLflow, as a callback of `study.optimize` or of `minimize`.

    Each study or run becomes one MLflow run, nested under the user's active run if there is one.
    A study's run ends with the `with` block, with `close()`, or when the program does.

    Args:
        experiment: The experiment's name. By default the user's current one, else "optuna-de".
        experiment_id: The id of an existing experiment, in place of its name.
        tracking_uri: The store. By default the user's configured one, else
            `sqlite:///mlruns/mlflow.db`.
        run_name: By default the study's name, else the algorithm with its seed and the settings
            that you changed.
        tags: Tags for each run; none by default.
        trial_runs: Whether each trial gets a nested run of its own; False by default.
        log_model: Whether to store the model that a `DESearchCV` refits; False by default.
        max_points: The most generations logged per run, 1,000 by default. A longer run is
            thinned, and keeps its first and last.

    Attributes:
        run_id: The id of the latest MLflow run, or `None` before the first.
        link: The address of that run in the UI of the server or of `optuna-de ui`. It opens the
            page of a study, search or campaign that has ended, and else the run's curves.
        model_uri: Where the latest run's model is: in the run, or in a local folder if the store
            did not take it. `None` if no model was saved.
        tracking_uri: The store in use. A pickle holds it without its credentials.

    Raises:
        ValueError: If the store or the experiment cannot be used.

    Example:
        >>> import optuna
        >>> study = optuna.create_study(sampler=IMDESampler(seed=0))
        >>> with MLflowTracker("my experiment") as tracker:
        ...     study.optimize(lambda t: t.suggest_float("x", -5, 5) ** 2, 5, callbacks=[tracker])
        >>> tracker.run_id in tracker.link
        True
    """

    _is_restored = False

    def __init__(
        self,
        experiment: str | None = None,
        *,
        experiment_id: str | int | None = None,
        tracking_uri: str | None = None,
        run_name: str | None = None,
        tags: Mapping[str, Any] | None = None,
        trial_runs: bool = False,
        log_model: bool = False,
        max_points: int = 1000,
    ) -> None:
        check_integer("max_points", max_points, 4)
        if experiment is not None and experiment_id is not None:
            raise ValueError("Give the experiment's name or its id, not both.")
        if experiment_id is not None and not str(experiment_id).strip():
            raise ValueError("The experiment's id is empty: give one, or give a name instead.")
        self.tracking_uri = resolve_uri(tracking_uri)
        store = self._store()
        self._experiment = experiment
        self._experiment_id = None if experiment_id is None else str(experiment_id)
        if not (self._experiment or self._experiment_id):
            self._experiment, self._experiment_id = current_experiment(store)
        if _is_checking.get():
            store.check(lambda: usable_experiment(store, self._experiment, self._experiment_id))
            sender_to(store)
        self._tags = {k: conceal(str(unless_secret(k, v))) for k, v in (tags or {}).items()}
        self._run_name = run_name and conceal(run_name)
        self._trial_runs, self._log_model, self._max_points = trial_runs, log_model, max_points
        self._parent_id, self._is_sklearn_autolog = self._active_run_id(), False
        self._reset()

    @classmethod
    def for_sklearn_autolog(
        cls, name: str, tags: Mapping[str, Any] | None, log_model: bool
    ) -> Self:
        """Logs where `mlflow.sklearn.autolog()` would; not part of the public interface."""
        uri = mlflow.get_tracking_uri()
        is_chosen = mlflow.active_run() or any(
            os.environ.get(f"MLFLOW_EXPERIMENT_{part}") for part in ("ID", "NAME")
        )
        with unchecked():
            tracker = cls(
                experiment_id=None if is_chosen or is_databricks(uri) else "0",  # MLflow's default
                tracking_uri=uri,
                run_name=name,
                tags=tags,
                log_model=log_model,
            )
        tracker._is_sklearn_autolog = True
        return tracker

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._studies: dict[Study, StudyRun] = {}
        self._runs: list[StandaloneRun] = []
        self._latest: Delivery | None = None
        self._blocks = 0  # the `with` blocks that it is in

    @property
    def run_id(self) -> str | None:
        return self._latest.run_id if self._latest else None

    @property
    def link(self) -> str | None:
        return self._latest.link if self._latest else None

    @property
    def model_uri(self) -> str | None:
        return self._latest.model_uri if self._latest else None

    def trial_run_id(self, trial: Trial) -> str | None:
        """Opens the nested run of a running trial, for its objective to log to.

        The tracker adds the trial's parameters and value when it finishes, and ends the run.

        Returns:
            The run's id, or `None` if the store does not open it within a few seconds.
        """
        return self._study_run(trial.study).trial_run_id(trial.number)

    @overload
    def __call__(self, study: Study, trial: FrozenTrial, /) -> None: ...

    @overload
    def __call__(self, record: Record, /) -> None: ...

    def __call__(self, study: Study | Record, trial: FrozenTrial | None = None, /) -> None:
        """Logs a finished trial. With ask and tell, call `tracker(study, study.tell(...))`."""
        if not isinstance(study, Study):
            raise TypeError("Pass the tracker itself in `callbacks`, not a function that calls it.")
        is_searched = trial is not None and CANDIDATE_ATTR in trial.user_attrs
        run = self._study_run(study, is_searched)
        if self._needs_an_end(is_searched):
            run.write_through(trial)
        else:
            run.update(trial)

    def _needs_an_end(self, is_searched: bool) -> bool:
        """Whether a pool may terminate us before the run ends. A search or a block ends its own."""
        return multiprocessing.current_process().daemon and not (self._blocks or is_searched)

    def close(self) -> None:
        """Writes what is left and ends the open runs. The tracker can be used again."""
        self._end("finished")

    def __enter__(self) -> Self:
        self._parent_id = self._active_run_id()
        self._blocks += 1
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._blocks = max(self._blocks - 1, 0)
        self._end(status_after(error))

    def __sklearn_clone__(self) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        data = {name: getattr(self, f"_{name}") for name in _PICKLED}
        own = [*_TRANSIENT, *(f"_{name}" for name in _PICKLED)]
        state = versioned_state(vars(self), own, _PICKLE_VERSION, data)
        return state | {"tracking_uri": without_credentials(self.tracking_uri)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, data = split_state(self, state, _PICKLE_VERSION)
        if data is None:
            attributes, data = upgraded_tracker(attributes)
        vars(self).update(attributes | {f"_{name}": data[name] for name in _PICKLED})
        self._is_restored = True
        self._reset()

    def _store(self) -> Store:
        if self._is_restored:  # the environment can gain the login after the pickle is loaded
            self.tracking_uri = with_known_credentials(self.tracking_uri)
        return store_at(resolve_uri(self.tracking_uri))

    def _active_run_id(self) -> str | None:
        run = self._store().active_run()
        return str(run.info.run_id) if run else None

    def _new_delivery(self) -> Delivery:
        # The active run belongs to a thread, and with n_jobs a study calls us from others.
        is_main = threading.current_thread() is threading.main_thread()
        parent_id = self._active_run_id() or (None if is_main else self._parent_id)
        store = self._store()
        with suppress(Exception):  # the first write meets the same fault, and reports it
            store.prepare()
        _end_with_worker(os.getpid())
        tags = as_tags(context_tags() | self._tags) | version_tags()
        tags.pop("mlflow.runName", None)  # MLflow refuses one that differs from the name
        destination = Destination(
            self._experiment, self._experiment_id, parent_id, tags, self._is_sklearn_autolog
        )
        self._latest = Delivery(sender_to(store), destination)
        return self._latest

    def _study_run(self, study: Study, is_searched: bool = False) -> StudyRun:
        with self._lock:
            if study not in self._studies:
                # Autologging has the winner in params, which a resumed search could not change.
                settings = self._max_points, self._trial_runs, not self._is_sklearn_autolog
                content = StudyContent(study, self._run_name, *settings)
                run = self._studies[study] = StudyRun(self._new_delivery(), content)
                if self._needs_an_end(is_searched):
                    run.will_be_ended = after_optimize(partial(self._end_study, study))
                _open_trackers[self] = threading.current_thread()
                if self._log_model and not is_searched:
                    warnings.warn(
                        "log_model=True finds no model to log, as only a DESearchCV refits one. "
                        "Log a study's model yourself, to the run `tracker.run_id`.",
                        stacklevel=3,
                    )
            return self._studies[study]

    def _end_study(self, study: Study, status: Status) -> None:
        with self._lock:
            run = self._studies.pop(study, None)
        if run:
            run.end(status)

    def open_run_logger(self, setup: Setup) -> StandaloneRun:
        """For `Optimizer`; not part of the public interface."""
        content = StandaloneContent(setup, self._run_name, self._max_points)
        opened = StandaloneRun(self._new_delivery(), content)
        with self._lock:
            self._runs = [*(run for run in self._runs if not run.has_ended), opened]
            _open_trackers[self] = threading.current_thread()
        return opened

    def open_parent_run(self, name: str, identity: str, params: Mapping[str, Any]) -> ParentRun:
        """For campaigns; not part of the public interface."""
        return ParentRun(self._new_delivery(), self._run_name or name, identity, params)

    def log_search(self, outcome: SearchOutcome) -> None:
        """Logs a model search and ends its run; not part of the public interface."""
        run = self._study_run(outcome.study, is_searched=True)
        with self._lock:
            del self._studies[outcome.study]
        self._latest = run.delivery
        run.end_search(outcome, self._log_model, self._is_sklearn_autolog)

    def _end(self, status: Status, *, patient: bool = False) -> None:
        with self._lock:
            studies, runs = list(self._studies.values()), [r for r in self._runs if not r.has_ended]
            self._studies, self._runs = {}, []
            _open_trackers.pop(self, None)
        with ExitStack() as stack:  # each run is ended, whatever another raises
            for study in reversed(studies):
                stack.callback(study.end, status, patient=patient)
            for run in reversed(runs):
                stack.callback(run.end, {}, status, patient=patient)


_open_trackers: dict[MLflowTracker, threading.Thread] = {}  # with the thread of the latest run


def is_tracked(study: Study) -> bool:
    return any(study in tracker._studies for tracker in list(_open_trackers))


@atexit.register
def _end_open_runs(*, is_final: bool = True) -> None:
    # An interactive session keeps its last error long after the user has dealt with it.
    error = None if hasattr(sys, "ps1") else getattr(sys, "last_value", None)
    for tracker, thread in list(_open_trackers.items()):
        if is_final or thread is threading.current_thread() or not thread.is_alive():
            tracker._end(status_after(error), patient=True)
    for sender in list(senders.values()):  # runs that ended earlier may have writes left
        sender.finish()


# Uploads to S3 and Databricks need thread pools, which Python closes from this hook, before
# `atexit`. Hooks run in reverse, so ours comes first. Other threads may then still be optimizing.
with suppress(AttributeError, RuntimeError):
    import_module("concurrent.futures.thread")
    threading._register_atexit(_end_open_runs, is_final=False)  # type: ignore[attr-defined]


@cache
def _end_with_worker(process_id: int) -> None:
    if multiprocessing.parent_process():  # a forked worker skips `atexit`
        multiprocessing.util.Finalize(None, _end_open_runs, exitpriority=0)


def _forget_the_parents_runs() -> None:
    while _open_trackers:
        _open_trackers.popitem()[0]._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parents_runs)


def log_study(study: Study, experiment: str | None = None, **options: Any) -> str | None:
    """Logs a study that has already run, or brings its MLflow run up to date.

    Args:
        study: Any Optuna study. One that our samplers ran gets its traces even if it was loaded
            without its sampler.
        experiment: As for `MLflowTracker`.
        **options: The other arguments of `MLflowTracker`.

    Returns:
        The id of the MLflow run.
    """
    if not any(trial.state.is_finished() for trial in study.get_trials(deepcopy=False)):
        raise ValueError("The study has no finished trial to log: run it first.")
    with MLflowTracker(experiment, **options) as tracker:
        tracker._study_run(study)
        tracker._end("finished", patient=True)  # no optimization is waiting
    return tracker.run_id
