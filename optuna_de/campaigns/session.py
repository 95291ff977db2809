"""What `bench` and `meta_tune` both open: the executor, the stored runs and the MLflow run."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from joblib.hashing import Hasher

from optuna_de._support.executors import Workers, open_executor
from optuna_de.campaigns.runs.runner import Runner
from optuna_de.campaigns.runs.store import Store
from optuna_de.core.records import autolog_hook

if TYPE_CHECKING:
    from optuna_de.tracking.parent_run import ParentRun
    from optuna_de.tracking.tracker import MLflowTracker

DEFAULT_DIRECTORY = "mlruns/campaigns"


def identity_of(names: object) -> str:
    """The key of a campaign's MLflow run and report, from the names of its runs."""
    return str(Hasher().hash(names))


class Session:
    """Its resources last as long as the `stack`.

    Attributes:
        is_kept: Whether there is a directory, in which files outlive the session.
    """

    def __init__(
        self,
        stack: ExitStack,
        jobs: Workers,
        directory: str | os.PathLike[str] | None,
        reuse: bool | None,
        tracker: MLflowTracker | None,
        is_open_ended: bool = False,
    ) -> None:
        if not isinstance(reuse, bool | None):
            raise TypeError(f"reuse must be True, False or None, not {reuse!r}.")
        self._stack, self._tracker = stack, tracker or autolog_hook.tracker()
        self._directory = None if directory is None else Path(directory)
        self.is_kept = directory is not None
        store = Store(self._directory)
        executor = stack.enter_context(open_executor(jobs, "jobs"))
        self.runner = Runner(store, executor, reuse, is_open_ended)

    def open_parent_run(
        self, name: str, identity: str, params: Mapping[str, Any]
    ) -> ParentRun | None:
        if not self._tracker:
            return None
        return self._stack.enter_context(self._tracker.open_parent_run(name, identity, params))

    def report_folder(self, identity: str) -> Path | None:
        """`None` if neither a directory nor MLflow would keep the files."""
        if self._directory:
            return self._directory / identity[:8]
        if self._tracker:
            return Path(self._stack.enter_context(TemporaryDirectory())) / identity[:8]
        return None
