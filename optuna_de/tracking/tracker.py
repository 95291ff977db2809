"""`MLflowTracker` and `log_study`."""

from __future__ import annotations

import multiprocessing
import os
import threading
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any, Self, overload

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
from optuna_de.tracking.content.text import as_tags, storable
from optuna_de.tracking.delivery._mlflow import context_tags
from optuna_de.tracking.delivery.experiments import current_experiment, usable_experiment
from optuna_de.tracking.delivery.sender import Delivery, sender_to
from optuna_de.tracking.delivery.store import Store, store_at, with_known_credentials
from optuna_de.tracking.runs.lifetime import Settings, close_after_optimize, close_runs, run_of
from optuna_de.tracking.runs.parent import ParentRun
from optuna_de.tracking.runs.standalone import StandaloneRun
from optuna_de.tracking.runs.study import StudyRun
from optuna_de.tracking.uris import resolve_uri

_PICKLE_VERSION = 1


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
    _latest: Delivery | None = None
    _blocks: tuple[int, ...] = ()  # for each `with` block that it is in, the process that began it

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
        experiment_id = None if experiment_id is None else str(experiment_id)
        if not (experiment or experiment_id):
            experiment, experiment_id = current_experiment(self._store())
        self._settings = Settings(
            experiment=experiment,
            experiment_id=experiment_id,
            tags={key: storable(unless_secret(key, value)) for key, value in (tags or {}).items()},
            run_name=run_name and conceal(run_name),
            trial_runs=trial_runs,
            log_model=log_model,
            max_points=max_points,
            parent_id=self._active_run_id(),
        )
        self._check_store()

    def _check_store(self) -> None:
        store, settings = self._store(), self._settings
        store.check(lambda: usable_experiment(store, settings.experiment, settings.experiment_id))
        sender_to(store)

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
        if self._may_be_terminated(is_searched):
            run.write_through(trial)
        else:
            run.update(trial)

    def _may_be_terminated(self, is_searched: bool) -> bool:
        """Whether a pool may terminate us before the run ends. A search or a block ends its own."""
        is_ended_for_us = is_searched or os.getpid() in self._blocks
        return multiprocessing.current_process().daemon and not is_ended_for_us

    def close(self) -> None:
        """Writes what is left and ends the open runs. The tracker can be used again."""
        self._close("finished")

    def _close(self, status: Status) -> None:
        close_runs(lambda run: run.settings is self._settings, status)

    def __enter__(self) -> Self:
        self._settings.parent_id = self._active_run_id()
        self._blocks += (os.getpid(),)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._blocks = self._blocks[:-1]
        self._close(status_after(error))

    def __sklearn_clone__(self) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        own = ("_settings", "_is_restored", "_latest", "_blocks")
        state = versioned_state(vars(self), own, _PICKLE_VERSION, vars(self._settings))
        return state | {"tracking_uri": without_credentials(self.tracking_uri)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, data = split_state(self, state, _PICKLE_VERSION)
        if data is None:
            attributes, data = upgraded_tracker(attributes)
        vars(self).update(attributes)
        self._settings = Settings(**{field.name: data[field.name] for field in fields(Settings)})
        self._is_restored = True

    def _store(self) -> Store:
        if self._is_restored:  # the environment can gain the login after the pickle is loaded
            self.tracking_uri = with_known_credentials(self.tracking_uri)
        return store_at(resolve_uri(self.tracking_uri))

    def _active_run_id(self) -> str | None:
        run = self._store().active_run()
        return str(run.info.run_id) if run else None

    def _new_delivery(self) -> Delivery:
        store, settings = self._store(), self._settings
        with suppress(Exception):  # the first write meets the same fault, and reports it
            store.prepare()
        # The active run belongs to a thread, and with n_jobs a study calls us from others.
        is_main = threading.current_thread() is threading.main_thread()
        parent_id = self._active_run_id() or (None if is_main else settings.parent_id)
        tags = as_tags({**context_tags(), **settings.tags}) | version_tags()
        tags.pop("mlflow.runName", None)  # MLflow refuses one that differs from the name
        experiment = settings.experiment, settings.experiment_id
        destination = Destination(*experiment, parent_id, tags, settings.is_sklearn_autolog)
        self._latest = Delivery(sender_to(store), destination)
        return self._latest

    def _study_run(self, study: Study, is_searched: bool = False) -> StudyRun:
        def open_run() -> StudyRun:
            run = StudyRun(self._new_delivery(), self._settings, study)
            run.will_be_closed = self._may_be_terminated(is_searched) and close_after_optimize(run)
            if self._settings.log_model and not is_searched:
                warnings.warn(
                    "log_model=True finds no model to log, as only a DESearchCV refits one. "
                    "Log a study's model yourself, to the run `tracker.run_id`.",
                    stacklevel=5,
                )
            return run

        return run_of(self._settings, study, open_run)

    def open_run_logger(self, setup: Setup) -> StandaloneRun:
        """For `Optimizer`; not part of the public interface."""
        return StandaloneRun(self._new_delivery(), self._settings, setup)

    def open_parent_run(self, name: str, identity: str, params: Mapping[str, Any]) -> ParentRun:
        """For campaigns; not part of the public interface."""
        return ParentRun(self._new_delivery(), self._settings.run_name or name, identity, params)

    def log_search(self, outcome: SearchOutcome) -> None:
        """Logs a model search and ends its run; not part of the public interface."""
        run = self._study_run(outcome.study, is_searched=True)
        run.search, self._latest = outcome, run.delivery
        run.close(outcome.status)


class AutologTracker(MLflowTracker):
    """Made for each run that is tracked unasked, which an outage must only delay."""

    def _check_store(self) -> None:
        pass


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
        tracker._study_run(study).close("finished", patient=True)  # no optimization is waiting
    return tracker.run_id
