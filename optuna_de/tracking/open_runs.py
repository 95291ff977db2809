"""The runs that a tracker has open. Each hands its latest content to its delivery."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from optuna.trial import FrozenTrial

from optuna_de.core.records import Record, Status
from optuna_de.tracking.content.ending import with_report, with_tables
from optuna_de.tracking.content.pictures import leaving_out
from optuna_de.tracking.content.run import metric_rows
from optuna_de.tracking.content.search import SearchOutcome
from optuna_de.tracking.content.standalone import StandaloneContent
from optuna_de.tracking.content.study import StudyContent
from optuna_de.tracking.content.text import as_params, as_tags, json_file
from optuna_de.tracking.delivery.sender import Delivery
from optuna_de.verdict.summary import Summary


class StandaloneRun:
    """The `RunLogger` of one run of `minimize` or an `Optimizer`."""

    def __init__(self, delivery: Delivery, content: StandaloneContent) -> None:
        self._delivery, self._content = delivery, content
        self.has_ended = False
        delivery.offer(content.so_far)

    def __call__(self, record: Record) -> None:
        if not self.has_ended and self._content.add(record):
            self._delivery.offer(self._content.so_far)

    def end(self, best: Mapping[str, float], status: Status, *, patient: bool = False) -> None:
        if not self.has_ended:
            self.has_ended = True
            self._delivery.end(self._content.ended(best, status), patient=patient)


class StudyRun:
    """The run of a study or a search. Every process that logs the study writes to the same one."""

    def __init__(self, delivery: Delivery, content: StudyContent) -> None:
        self.delivery, self._content = delivery, content
        self.will_be_ended = False  # by `study.optimize`, as it returns
        self._writing = threading.Lock()
        delivery.offer(content.so_far)

    def update(self, told: FrozenTrial | None) -> None:
        self._content.update(told)
        self.delivery.offer(self._content.so_far)

    def trial_run_id(self, number: int) -> str | None:
        label = self._content.begin_trial(number)
        self.delivery.offer(self._content.so_far)
        return self.delivery.child_id(label)

    def write_through(self, told: FrozenTrial | None) -> None:
        """Stores all but the report, which takes seconds. If no end will come, this is the end."""
        status: Status | None = None if self.will_be_ended else "finished"
        with self._writing:  # another thread's newer content would look like ours, still unsent
            self.update(told)
            self.delivery.end(with_tables(self._content.so_far(status), self._content))

    def end(self, status: Status, *, patient: bool = False) -> None:
        content = with_tables(self._content.ended(status), self._content)
        try:
            content = with_report(content, self._content, partial(Summary, self._content.study))
        finally:  # a Ctrl-C during the slow parts costs only those
            self.delivery.end(content, patient=patient)

    def end_search(self, outcome: SearchOutcome, log_model: bool, as_autolog: bool) -> None:
        """`as_autolog` adds the names that MLflow gives to scikit-learn's own searches."""
        params, scores = dict(outcome.params), dict(outcome.scores)
        if as_autolog:
            params |= {f"best_{name}": v for name, v in (outcome.best_params or {}).items()}
            scores |= {"best_cv_score": scores["best_score"]} if "best_score" in scores else {}
        content = self._content.ended(outcome.status)
        step = len(outcome.study.get_trials(deepcopy=False))
        content = replace(
            content,
            params={**content.params, **as_params(params)},
            tags=as_tags(outcome.tags),
            metrics=[*content.metrics, *metric_rows(scores, step, content.end_ms)],
            files={name: json_file(data) for name, data in outcome.files.items()},
        )
        content = with_tables(content, self._content, outcome.best_params)
        try:
            if log_model and outcome.model is not None:
                from optuna_de.tracking.models import model_files  # slow to import

                with leaving_out("the model, which cannot be saved"):
                    content = content.with_files(model_files(outcome.model, outcome.rows))
            summarize = outcome.summarize or partial(Summary, outcome.study)
            content = with_report(content, self._content, summarize)
        finally:
            self.delivery.end(content)
