"""Threads in which MLflow neither retries nor prints.

Its retries sleep for minutes, and it prints the tracking URI, password and all, when a run ends.
It has only process-wide variables for both, and the user's own calls must keep their behaviour.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from contextlib import suppress

from mlflow import environment_variables


class StoreThread(threading.Thread):
    """Talks to a store. It is a daemon, since a store may never answer."""

    def __init__(self, target: Callable[[], object]) -> None:
        super().__init__(target=target, name="optuna-de tracking", daemon=True)


def _is_ours() -> bool:
    return isinstance(threading.current_thread(), StoreThread)


def _override(name: str, value: object) -> None:
    # Under an MLflow that lacks the variable, the queue's limits still free the caller.
    with suppress(AttributeError):
        variable = getattr(environment_variables, name)
        usual = variable.get
        variable.get = lambda *args, **kwargs: value if _is_ours() else usual(*args, **kwargs)


_override("MLFLOW_HTTP_REQUEST_MAX_RETRIES", 0)
_override("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", True)
# It logs each migration of a new database, and a traceback for each failed try.
logging.getLogger("mlflow.store.db.utils").addFilter(lambda record: not _is_ours())
