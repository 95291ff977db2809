"""The runs that a tracker has open. Each hands its latest content to its delivery."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from optuna.trial import FrozenTrial

from optuna_de.core.records import Record, Status
from optuna_de.tracking.content.ending import with_report, with_tables
from optuna_de.tracking.content.pictures import leaving_out
from optuna_de.tracking.content.run import RunContent, metric_rows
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
        delivery.offer(content.so_far)

    def update(self, told: FrozenTrial | None) -> None:
        self._content.update(told)
        self.delivery.offer(self._content.so_far)

    def trial_run_id(self, number: int) -> str | None:
        label = self._content.begin_trial(number)
        self.delivery.offer(self._content.so_far)
        return self.delivery.child_id(label)

    def write_through(self) -> None:
        """Stores the run as if it ended here, but for the report, which takes seconds to make."""
        self.delivery.end(with_tables(self._content.so_far("finished"), self._content))

    def end(self, status: Status, *, patient: bool) -> None:
        content = with_tables(self._content.ended(status), self._content)
        self._conclude(content, None, patient)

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
        self._conclude(content, outcome.summarize, False, outcome if log_model else None)

    def _conclude(
        self,
        content: RunContent,
        summarize: Callable[[], Summary] | None,
        patient: bool,
        with_model: SearchOutcome | None = None,
    ) -> None:
        """A Ctrl-C during the slow parts costs only those."""
        try:
            if with_model and with_model.model is not None:
                content = replace(content, files={**content.files, **_model_files(with_model)})
            summarize = summarize or partial(Summary, self._content.study)
            content = with_report(content, self._content, summarize)
        finally:
            self.delivery.end(content, patient=patient)


def _model_files(outcome: SearchOutcome) -> dict[str, bytes]:
    from optuna_de.tracking.models import model_files, secret_settings  # slow to import

    files: dict[str, bytes] = {}
    with leaving_out("the model, which cannot be saved"):
        files = model_files(outcome.model, outcome.rows)
    if files and (names := secret_settings(outcome.model)):
        warnings.warn(
            f"The logged model holds its {', '.join(names)} unmasked. If that is a secret, have "
            "the estimator read it from the environment.",
            stacklevel=2,
        )
    return files
