"""What a model search hands to a tracker. It loads no MLflow."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from optuna import Study

from optuna_de.core.records import Status
from optuna_de.tracking.content.run import RunContent, metric_rows
from optuna_de.tracking.content.text import as_params, json_file
from optuna_de.verdict.summary import Summary


@dataclass(frozen=True)
class SearchOutcome:
    """What a search came to, for `MLflowTracker.log_search`.

    Attributes:
        best_params: They replace the study's own, which can be indices.
        scores: Metrics of the search as a whole.
        rows: Inputs that the `model` takes, for its signature.
        summarize: Gives the verdict, in place of that on the study alone.
        files: Data for JSON files, by their names.
    """

    study: Study
    status: Status
    params: Mapping[str, Any] = field(default_factory=dict)
    best_params: Mapping[str, Any] | None = None
    scores: Mapping[str, float] = field(default_factory=dict)
    model: Any = None
    rows: Any = None
    summarize: Callable[[], Summary] | None = None
    files: Mapping[str, Any] = field(default_factory=dict)

    def add_to(self, content: RunContent, as_autolog: bool) -> None:
        """`as_autolog` adds the names that MLflow gives to scikit-learn's own searches."""
        params, scores = dict(self.params), dict(self.scores)
        if as_autolog:
            params |= {f"best_{name}": value for name, value in (self.best_params or {}).items()}
            scores |= {"best_cv_score": scores["best_score"]} if "best_score" in scores else {}
        step = len(self.study.get_trials(deepcopy=False))
        content.params = {**content.params, **as_params(params)}
        content.metrics = [*content.metrics, *metric_rows(scores, step, content.end_ms)]
        content.files |= {name: json_file(data) for name, data in self.files.items()}
