"""Makes a search one run under `mlflow.sklearn.autolog()`.

MLflow knows only scikit-learn's own searches, and would log each fold of any other as a run.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mlflow
from mlflow.sklearn import _SklearnTrainingSession
from mlflow.utils import autologging_utils
from mlflow.utils.autologging_utils import autologging_is_disabled, get_autologging_config

from optuna_de.tracking.tracker import MLflowTracker


@contextmanager
def as_one_run(search: Any, tracker: MLflowTracker | None) -> Iterator[MLflowTracker | None]:
    """Silences the inner fits as MLflow does for its own searches, and supplies a tracker."""
    if autologging_is_disabled("sklearn"):
        yield tracker
        return
    with _SklearnTrainingSession(search, allow_children=False) as session:
        is_left_out = (
            autologging_utils._AUTOLOGGING_GLOBALLY_DISABLED  # as inside `cross_val_score`
            or (get_autologging_config("sklearn", "exclusive") and mlflow.active_run())
            or not session.should_log()  # a step of something that is being logged
        )
        if tracker is None and not is_left_out:
            tracker = MLflowTracker.for_sklearn_autolog(
                type(search).__name__,
                get_autologging_config("sklearn", "extra_tags"),
                get_autologging_config("sklearn", "log_models", True),
            )
        yield tracker
