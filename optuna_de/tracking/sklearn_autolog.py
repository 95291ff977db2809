"""Makes a search one run under `mlflow.sklearn.autolog()`.

MLflow knows only scikit-learn's own searches, and would log each fold of any other as a run.
"""

from __future__ import annotations

import os
from contextlib import ExitStack
from functools import partial
from typing import Any

import mlflow.sklearn
from mlflow.utils import autologging_utils

from optuna_de.tracking.tracker import AutologTracker
from optuna_de.tracking.uris import is_databricks

_config = partial(autologging_utils.get_autologging_config, "sklearn")


def take_over(search: Any, stack: ExitStack) -> bool:
    """Silences the inner fits while the `stack` lasts, and says whether MLflow would log a run."""
    if autologging_utils.autologging_is_disabled("sklearn"):
        return False
    session = mlflow.sklearn._SklearnTrainingSession(search, allow_children=False)
    return not (
        not stack.enter_context(session).should_log()  # a step of something that is being logged
        or autologging_utils._AUTOLOGGING_GLOBALLY_DISABLED  # as inside `cross_val_score`
        or (_config("exclusive") and mlflow.active_run())
    )


class SklearnTracker(AutologTracker):
    """Logs a search where and how MLflow would log one of scikit-learn's own."""

    def __init__(self, search: Any) -> None:
        uri = mlflow.get_tracking_uri()
        is_chosen = mlflow.active_run() or any(
            os.environ.get(f"MLFLOW_EXPERIMENT_{part}") for part in ("ID", "NAME")
        )
        super().__init__(
            experiment_id=None if is_chosen or is_databricks(uri) else "0",  # MLflow's default
            tracking_uri=uri,
            run_name=type(search).__name__,
            tags=_config("extra_tags"),
            log_model=_config("log_models", True),
        )
        self._settings.is_sklearn_autolog = True
