"""`MLflowTracker` and `log_study`."""

from __future__ import annotations

import atexit
import sys
import threading
from collections.abc import Mapping
from types import TracebackType
from typing import Any, Self, overload

from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.core.checks import check_integer
from optuna_de.core.records import Record, Setup, Status, status_after
from optuna_de.tracking.family import Family
from optuna_de.tracking.store import Store
from optuna_de.tracking.watches import RunWatch, StudyWatch
from optuna_de.tracking.writer import Destination, RunWriter


class MLflowTracker:
    """Records studies and runs in MLflow, as a callback of `study.optimize` or of `minimize`.

    Each study or run becomes one MLflow run, nested under the user's active run if there is one.
    A study's run ends with the `with` block, with `close()`, or when the program does.

    Args:
        experiment: The experiment's name. By default the user's current one, else "optuna-de".
        tracking_uri: The store. By default the user's configured one, else
            `sqlite:///mlruns/mlflow.db`.
        run_name: By default the name of the study or the algorithm.
        tags: Tags for each run; none by default.
        trial_runs: Whether each trial gets a nested run of its own; False by default.
        log_model: Whether to store the model that a `DESearchCV` refits; False by default.
        max_points: The most generations logged per run, 1,000 by default. A longer run is
            thinned, and keeps its first and last.

    Attributes:
        run_id: The id of the latest MLflow run, or `None` before the first.
        tracking_uri: The store in use.

    Raises:
        ValueError: If the store or the experiment cannot be used.
    """

    def __init__(
        self,
        experiment: str | None = None,
        *,
        tracking_uri: str | None = None,
        run_name: str | None = None,
        tags: Mapping[str, Any] | None = None,
        trial_runs: bool = False,
        log_model: bool = False,
        max_points: int = 1000,
    ) -> None:
        check_integer("max_points", max_points, 4)
        self._experiment, self._run_name, self._tags = experiment, run_name, dict(tags or {})
        self._trial_runs, self._log_model, self._max_points = trial_runs, log_model, max_points
        self._store: Store | None = Store(tracking_uri)
        self.tracking_uri = self._store.uri
        self._experiment_id = self._store.experiment_id(experiment)
        self._parent_id = self._active_run_id()
        self._reset()

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._studies: dict[Study, StudyWatch] = {}
        self._runs: list[RunWatch] = []
        self._latest: RunWriter | None = None

    @property
    def run_id(self) -> str | None:
        return self._latest.run_id if self._latest else None

    @overload
    def __call__(self, study: Study, trial: FrozenTrial, /) -> None: ...

    @overload
    def __call__(self, record: Record, /) -> None: ...

    def __call__(self, study: Study | Record, trial: FrozenTrial | None = None, /) -> None:
        """Logs a finished trial. With ask and tell, call `tracker(study, study.tell(...))`."""
        if not isinstance(study, Study):
            raise TypeError("Pass the tracker itself in `callbacks`, not a function that calls it.")
        self._watch_study(study).update(trial)

    def close(self) -> None:
        """Writes what is left and ends the open runs. The tracker can be used again."""
        self._end("finished")

    def __enter__(self) -> Self:
        self._parent_id = self._active_run_id()
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._end(status_after(error))

    def __sklearn_clone__(self) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        transient = ("_lock", "_studies", "_runs", "_latest")
        return {k: v for k, v in vars(self).items() if k not in transient} | {"_store": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset()

    def _opened_store(self) -> Store:
        self._store = self._store or Store(self.tracking_uri)
        return self._store

    def _active_run_id(self) -> str | None:
        run = self._opened_store().active_run()
        return str(run.info.run_id) if run else None

    def _destination(self) -> Destination:
        # The active run belongs to a thread, and with n_jobs a study calls us from others.
        is_main = threading.current_thread() is threading.main_thread()
        parent_id = self._active_run_id() or (None if is_main else self._parent_id)
        store = self._opened_store()
        return Destination(store, self._experiment_id, parent_id, self._run_name, self._tags)

    def watch_run(self, setup: Setup) -> RunWatch:
        """For `Optimizer`; not part of the public interface."""
        watch = RunWatch(self._destination(), setup, self._max_points)
        with self._lock:
            self._runs = [*(run for run in self._runs if not run.has_ended), watch]
            self._opened(watch.log)
        return watch

    def _watch_study(self, study: Study) -> StudyWatch:
        with self._lock:
            if study not in self._studies:
                watch = StudyWatch(self._destination(), study, self._max_points, self._trial_runs)
                self._studies[study] = watch
                self._opened(watch.log)
            return self._studies[study]

    def open_family(self, name: str, identity: str, params: Mapping[str, Any]) -> Family:
        """For campaigns; not part of the public interface."""
        self._latest = RunWriter(self._destination(), name, identity)
        return Family(self._latest, params)

    def _opened(self, log: RunWriter) -> None:
        self._latest = log
        _open_trackers.add(self)

    def end_search(
        self,
        study: Study,
        status: Status,
        params: Mapping[str, Any],
        best: Mapping[str, Any] | None,
        model: Any,
        scores: Mapping[str, float] | None = None,
    ) -> None:
        """For model searches; not part of the public interface.

        `best` replaces the study's own best parameters, which can be indices.
        """
        watch = self._watch_study(study)
        with self._lock:
            del self._studies[study]
        watch.log.log_params(params)
        watch.log.log_summary(scores or {}, len(study.get_trials(deepcopy=False)))
        if self._log_model and model is not None:
            from optuna_de.tracking.models import write_model  # slow to import

            watch.log.submit(lambda run_id: write_model(watch.log.client, run_id, model))
        watch.end(status, best)

    def _end(self, status: Status) -> None:
        with self._lock:
            studies, runs = list(self._studies.values()), self._runs
            self._studies, self._runs = {}, []
            _open_trackers.discard(self)
        for study in studies:
            study.end(status)
        for run in runs:
            run.end({}, status)


_open_trackers: set[MLflowTracker] = set()


def is_tracked(study: Study) -> bool:
    return any(study in tracker._studies for tracker in list(_open_trackers))


@atexit.register
def _end_open_runs() -> None:
    # An interactive session keeps its last error long after the user has dealt with it.
    error = None if hasattr(sys, "ps1") else getattr(sys, "last_value", None)
    for tracker in list(_open_trackers):
        tracker._end(status_after(error))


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
        watch = tracker._watch_study(study)
        watch.update()
        watch.log_earlier_trials()
    return tracker.run_id
