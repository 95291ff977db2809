"""Makes a search one run under `mlflow.sklearn.autolog()`.

MLflow knows only scikit-learn's own searches, and would log each fold of any other as a run.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import mlflow.sklearn
from mlflow.utils import autologging_utils

from optuna_de.tracking.tracker import MLflowTracker


@contextmanager
def as_one_run(search: Any, tracker: MLflowTracker | None) -> Iterator[MLflowTracker | None]:
    """Silences the inner fits as MLflow does for its own searches, and supplies a tracker."""
    with ExitStack() as stack:
        config = _take_over(search, stack)
        if tracker is None and config is not None:
            tracker = MLflowTracker.for_sklearn_autolog(type(search).__name__, *config)
        yield tracker


def _take_over(search: Any, stack: ExitStack) -> tuple[dict[str, Any] | None, bool] | None:
    """The run's tags and whether it gets the model, or `None` if MLflow would log no run."""
    if autologging_utils.autologging_is_disabled("sklearn"):
        return None
    config = partial(autologging_utils.get_autologging_config, "sklearn")
    session = mlflow.sklearn._SklearnTrainingSession(search, allow_children=False)
    is_left_out = (
        not stack.enter_context(session).should_log()  # a step of something that is being logged
        or autologging_utils._AUTOLOGGING_GLOBALLY_DISABLED  # as inside `cross_val_score`
        or (config("exclusive") and mlflow.active_run())
    )
    return None if is_left_out else (config("extra_tags"), config("log_models", True))
