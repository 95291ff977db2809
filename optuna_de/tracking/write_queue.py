"""Sends writes from a background thread, and limits how long a caller waits for them."""

from __future__ import annotations

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic, sleep

LONGEST_REQUEST = 15.0  # seconds, after which one is taken to hang
_BATCH_SECONDS = 3.0
_BACKOFF = (0.25, 5.0)  # the first pause after a failure, and the longest


class StoreThread(threading.Thread):
    """Talks to a store. It is a daemon, since a store may never answer."""

    def __init__(self, target: Callable[[], object]) -> None:
        super().__init__(target=target, name="optuna-de tracking", daemon=True)
        # MLflow would log a traceback for each of our tries on a locked database.
        logging.getLogger("mlflow.store.db.utils").addFilter(_is_of_another_thread)


def _is_of_another_thread(record: logging.LogRecord) -> bool:
    return not isinstance(threading.current_thread(), StoreThread)


@dataclass(eq=False)
class Write:
    """`send` is called until it raises nothing. `what` is its name in a warning."""

    what: str
    owner: object
    send: Callable[[], object]
    upload_seconds: float = 0.0


class WriteQueue:
    """Sends what has gathered every few seconds, or at once while a caller waits.

    Args:
        prompt_seconds: A store that answers within this time is busy with our writes, not slow.
    """

    timeout = 4.0  # seconds

    def __init__(self, prompt_seconds: float) -> None:
        self.error: Exception | None = None  # of the last try
        self._prompt_seconds = prompt_seconds
        self._answered_at = self._prompt_at = 0.0
        self._writes: OrderedDict[Hashable, Write] = OrderedDict()
        self._lock, self._wake = threading.Lock(), threading.Event()
        self._thread = StoreThread(self._send_for_ever)

    def start(self) -> None:
        """Call it early: from Python 3.12, no thread can start while the program exits."""
        with self._lock, suppress(RuntimeError):  # also if it has started
            self._thread.start()

    def put(self, key: Hashable, write: Write, *, first: bool = False) -> None:
        """Queues `write` in place of any other with that key."""
        with self._lock:
            self._writes[key] = write
            if first:
                self._writes.move_to_end(key, last=False)
                self._wake.set()

    def pending(self, owner: object = None) -> list[Write]:
        with self._lock:
            return [write for write in self._writes.values() if owner in (None, write.owner)]

    def clear(self) -> None:
        with self._lock:
            self._writes.clear()

    def note_answer(self) -> None:
        """Called after each request. A write that fails halfway on every try is no progress."""
        if threading.current_thread() is self._thread and not self.error:
            if monotonic() - self._answered_at < self._prompt_seconds:
                self._prompt_at = monotonic()
            self._answered_at = monotonic()

    def wait(
        self,
        owner: object = None,
        until: Callable[[], object] = lambda: False,
        *,
        patient: bool = False,
    ) -> None:
        """Until the `owner`'s writes are sent, `until()` holds, or `timeout` has passed since the
        last prompt answer. A `patient` caller, who holds up no optimization, takes slow ones too.
        """
        earliest = monotonic() + self.timeout / 4  # the store may be back since the last try
        while not until() and (writes := self.pending(owner)) and self._thread.is_alive():
            deadline = (self._answered_at if patient else self._prompt_at) + self.timeout
            if patient and not self.error:
                deadline += LONGEST_REQUEST + sum(write.upload_seconds for write in writes)
            if monotonic() > max(earliest, deadline):
                return
            self._wake.set()
            sleep(0.02)

    def _send_for_ever(self) -> None:
        shortest, longest = _BACKOFF
        pause = shortest
        while True:
            self._wake.wait(pause if self.error else _BATCH_SECONDS)
            self._wake.clear()
            if not self.error:  # the time since the last round was not the store's
                self._answered_at = self._prompt_at = monotonic()
            if all(self._send_next() for _ in self.pending()):
                pause = shortest
            else:
                sleep(shortest)  # even if a caller waits
                pause = min(2 * pause, longest)

    def _send_next(self) -> bool:
        with self._lock:
            if not self._writes:
                return True
            key, write = next(iter(self._writes.items()))
            self._writes.move_to_end(key)  # if it fails, the others go first
        try:
            write.send()
        except Exception as error:  # whatever is wrong with the store, the run goes on
            self.error = error
            return False
        with self._lock:
            self.error, self._answered_at = None, monotonic()
            if self._writes.get(key) is write:  # else a newer one has replaced it
                del self._writes[key]
        return True
