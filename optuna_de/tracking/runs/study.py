"""The run of a study or a search. Every worker and every resume writes to the same one."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Iterable
from functools import partial

from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.core.records import Status
from optuna_de.legacy.runs import former_study_keys
from optuna_de.tracking.content.report import add_report, add_tables, leaving_out
from optuna_de.tracking.content.run import RunContent, now_ms
from optuna_de.tracking.content.search import SearchOutcome
from optuna_de.tracking.content.setup import study_key, study_name
from optuna_de.tracking.content.study import StudyReading
from optuna_de.tracking.content.text import as_params, storable
from optuna_de.tracking.content.trials import TRIAL_TAG, begun_run, trial_run
from optuna_de.tracking.delivery.sender import Delivery
from optuna_de.tracking.runs.lifetime import OpenRun, Settings
from optuna_de.verdict.summary import Summary


class StudyRun(OpenRun):
    """Any thread may call it.

    Attributes:
        will_be_closed: Whether `study.optimize` closes it, in a worker that sees no exit.
        search: What the search came to, if the study is one's and it has ended.
    """

    def __init__(self, delivery: Delivery, settings: Settings, study: Study) -> None:
        self.will_be_closed = False
        self.search: SearchOutcome | None = None
        self._study, self._reading = study, StudyReading(study, settings.max_points)
        self._lock, self._writing = threading.RLock(), threading.Lock()
        self._has_run_trials = False
        finished = self._reading.finished() if settings.trial_runs else []
        self._children = {trial.number: trial_run(trial) for trial in finished}
        self._name = storable(settings.run_name or study_name(study, self._reading.trace.plan))
        self._start_ms = now_ms()
        starts = (trial.datetime_start for trial in study.get_trials(deepcopy=False))
        start = next(filter(None, starts), None)
        self._key = study_key(study.study_name, start)
        self._former_keys = former_study_keys(study.study_name, start) if start else []
        if settings.is_sklearn_autolog:  # it has the winner in params, which cannot change
            self._key, self._former_keys = uuid.uuid4().hex, []
        super().__init__(delivery, settings, study)

    def update(self, told: FrozenTrial | None) -> None:
        """Reads what is new in the study. `told` is a trial that this process has just finished."""
        with self._lock:
            self._reading.update()
            if told:
                # Other workers' trials are left to them until the end, so that none is made twice.
                self._finish_children([told])
                self._has_run_trials = True
        self.delivery.offer(self.so_far)

    def write_through(self, told: FrozenTrial | None) -> None:
        """Stores all but the report, which takes seconds. If no end will come, this is the end."""
        with self._writing:  # another thread's newer content would look like ours, still unsent
            self.update(told)
            content = self.so_far(None if self.will_be_closed else "finished")
            add_tables(content, self._reading)
            self.delivery.end(content)

    def trial_run_id(self, number: int) -> str | None:
        with self._lock:
            child = self._children.setdefault(number, begun_run(number))
        self.delivery.offer(self.so_far)
        return self.delivery.child_id(child.key)

    def so_far(self, status: Status | None = None) -> RunContent:
        with self._lock:
            reading = self._reading
            return RunContent(
                self._key,
                self._name,
                self._start_ms,
                self._former_keys,
                params=as_params(reading.params(has_ended=status is not None)),
                # A loaded study has Optuna's default sampler, whichever ran it.
                shows_changes=self._has_run_trials or reading.setup() is not None,
                metrics=reading.rows.copy(),
                front=reading.front(),
                children=list(self._children.values()),
                child_tag=TRIAL_TAG,
                revision=len(reading.trials),
                status=status,
                end_ms=now_ms(),
            )

    def _ended(self, status: Status) -> RunContent:
        with self._lock:
            if status == "interrupted":  # perhaps halfway through an update, so all is read again
                self._reading = StudyReading(self._study, self.settings.max_points)
            self._reading.read_to_the_end()
            # Optuna calls no callback for a trial whose exception ends the study.
            self._finish_children(self._reading.finished())
            content = self.so_far(status)
        add_tables(content, self._reading, self.search.best_params if self.search else None)
        if self.search:
            self.search.add_to(content, self.settings.is_sklearn_autolog)
        return content

    def _add_slow_parts(self, content: RunContent) -> None:
        search = self.search
        if self.settings.log_model and search and search.model is not None:
            from optuna_de.tracking.models import model_files  # slow to import

            with leaving_out("the model, which cannot be saved"):
                content.files |= model_files(search.model, search.rows)
        summarize = search.summarize if search else None
        add_report(content, self._reading, summarize or partial(Summary, self._study))

    def _finish_children(self, trials: Iterable[FrozenTrial]) -> None:
        for trial in trials:
            child = self._children.get(trial.number)
            if (child is None and self.settings.trial_runs) or (child and child.status is None):
                self._children[trial.number] = trial_run(trial)
