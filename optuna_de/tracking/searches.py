"""What a scikit-learn search needs of tracking. It loads MLflow only if the user already has."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from optuna_de.core.records import Status, autolog_hook

if TYPE_CHECKING:
    from optuna import Study

    from optuna_de.tracking.tracker import MLflowTracker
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
        tags: Unlike `params`, they can change when the search is resumed.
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
    tags: Mapping[str, Any] = field(default_factory=dict)


def best_scores(fitted: Mapping[str, Any]) -> dict[str, float]:
    """Each scorer's mean for the winner, given a search's attributes."""
    if "best_index_" not in fitted:
        return {}
    best = {"best_score": float(fitted["best_score_"])} if "best_score_" in fitted else {}
    return best | {
        column: float(values[fitted["best_index_"]])
        for column, values in fitted["cv_results_"].items()
        if column.startswith(("mean_test_", "mean_train_"))
    }


@contextmanager
def search_tracker(search: Any, own: MLflowTracker | None) -> Iterator[MLflowTracker | None]:
    """The tracker for one `fit`, during which no autologging records the search's parts."""
    tracker = own or autolog_hook.tracker()
    with autolog_hook.paused():
        if "mlflow.sklearn" not in sys.modules:
            yield tracker
            return
        from optuna_de.tracking.sklearn_autolog import as_one_run

        with as_one_run(search, tracker) as tracker:
            yield tracker
