"""A run is open until it is closed, which the end of the program does at the latest."""

from __future__ import annotations

import atexit
import multiprocessing.util
import os
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from traceback import walk_stack
from typing import TypeVar, cast

from optuna_de.core.records import Status, status_after
from optuna_de.tracking.content.run import RunContent
from optuna_de.tracking.delivery.sender import Delivery, senders


@dataclass(eq=False)
class Settings:
    """One tracker's arguments, which its pickle holds. Its open runs know it by this object.

    Attributes:
        parent_id: The user's active run when the tracker was made, or its block was entered.
        is_sklearn_autolog: Whether to log a search as MLflow logs scikit-learn's own.
    """

    experiment: str | None
    experiment_id: str | None
    tags: Mapping[str, str]
    run_name: str | None
    trial_runs: bool
    log_model: bool
    max_points: int
    parent_id: str | None
    is_sklearn_autolog: bool = False


class OpenRun(ABC):
    """The run of one `subject`, such as a study. A subclass calls `__init__` once it is ready."""

    def __init__(self, delivery: Delivery, settings: Settings, subject: object) -> None:
        self.delivery, self.settings, self.subject = delivery, settings, subject
        self.thread = threading.current_thread()
        _open[settings, subject] = self
        _end_with_worker(os.getpid())
        delivery.offer(self.so_far)

    @abstractmethod
    def so_far(self) -> RunContent:
        """The sender's thread calls this."""

    @abstractmethod
    def _ended(self, status: Status) -> RunContent:
        """The last content, as far as it is quick to make."""

    @abstractmethod
    def _add_slow_parts(self, content: RunContent) -> None:
        """A Ctrl-C in here costs only what has not been added yet."""

    @property
    def is_open(self) -> bool:
        return _open.get((self.settings, self.subject)) is self

    def close(self, status: Status, *, patient: bool = False) -> None:
        """Only the first call does anything. `patient` is as for `Delivery.end`."""
        with _lock:
            if not self.is_open:
                return
            del _open[self.settings, self.subject]
        content = self._ended(status)
        try:
            self._add_slow_parts(content)
        finally:
            self.delivery.end(content, patient=patient)


Run = TypeVar("Run", bound=OpenRun)
_open: dict[tuple[Settings, object], OpenRun] = {}
_lock = threading.Lock()


def run_of(settings: Settings, subject: object, open_run: Callable[[], Run]) -> Run:
    """The tracker's run of the `subject`, which only one of several threads opens."""
    if run := _open.get((settings, subject)):
        return cast(Run, run)
    with _lock:
        return cast(Run, _open.get((settings, subject)) or open_run())


def is_tracked(subject: object) -> bool:
    return any(run.subject is subject for run in list(_open.values()))


def close_runs(chosen: Callable[[OpenRun], bool], status: Status, *, patient: bool = False) -> None:
    with ExitStack() as stack:  # each run is closed, whatever another raises
        for run in filter(chosen, reversed(list(_open.values()))):
            stack.callback(run.close, status, patient=patient)


def close_after_optimize(run: OpenRun) -> bool:
    """Has the `study.optimize` that is under way close the run as it ends. False if none is.

    Optuna has no hook for this, but it closes each call's progress bar, even one that is hidden.
    """
    frames = (frame for frame, _ in walk_stack(sys._getframe()))
    loop = next((f for f in frames if f.f_code.co_name == "_optimize_sequential"), None)
    if loop is None or (bar := loop.f_locals.get("progress_bar")) is None:
        return False
    close_bar, handled = bar.close, sys.exception()

    def close_both() -> None:
        close_bar()
        run.close(status_after(None if sys.exception() is handled else sys.exception()))

    bar.close = close_both
    return True


def _at_exit(chosen: Callable[[OpenRun], bool] = lambda run: True) -> None:
    # An interactive session keeps its last error long after the user has dealt with it.
    error = None if hasattr(sys, "ps1") else getattr(sys, "last_value", None)
    close_runs(chosen, status_after(error), patient=True)
    for sender in list(senders.values()):  # runs that ended earlier may have writes left
        sender.finish()


def _is_abandoned(run: OpenRun) -> bool:
    return run.thread is threading.current_thread() or not run.thread.is_alive()


@cache
def _end_with_worker(process_id: int) -> None:
    if multiprocessing.parent_process():  # a forked worker skips `atexit`
        multiprocessing.util.Finalize(None, _at_exit, exitpriority=0)


def _forget_the_parents_runs() -> None:
    global _lock
    _lock = threading.Lock()
    _open.clear()


atexit.register(_at_exit)
# Uploads to S3 and Databricks need thread pools, which Python closes from this hook, before
# `atexit`. Hooks run in reverse, so ours comes first. Other threads may then still be optimizing.
with suppress(AttributeError, RuntimeError):
    import_module("concurrent.futures.thread")
    threading._register_atexit(_at_exit, _is_abandoned)  # type: ignore[attr-defined]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parents_runs)
