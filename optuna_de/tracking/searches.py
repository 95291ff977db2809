"""What a scikit-learn search needs of tracking. It loads MLflow only if the user already has."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from optuna_de.core.records import autolog_hook
from optuna_de.tracking.content.search import SearchOutcome as SearchOutcome

if TYPE_CHECKING:
    from optuna_de.tracking.tracker import MLflowTracker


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
    with autolog_hook.paused(), ExitStack() as stack:
        if "mlflow.sklearn" in sys.modules:
            from optuna_de.tracking.sklearn_autolog import SklearnTracker, take_over

            if take_over(search, stack) and tracker is None:
                tracker = SklearnTracker(search)
        yield tracker
