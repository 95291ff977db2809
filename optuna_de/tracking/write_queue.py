"""Sends one store's writes from a background thread, and limits how long a caller waits."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

from optuna_de.tracking.failures import may_pass
from optuna_de.tracking.threads import StoreThread

_LONGEST_SILENCE = 10.0  # after which a request is taken to hang
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0  # after a failure


@dataclass(eq=False)
class Write:
    """Something for the store to take.

    Attributes:
        what: Its name in a warning.
        owner: Whoever waits for it.
        send: Does it, and must be safe to call again after failing halfway.
        on_loss: Told why, if it will never be sent.
        due: Before this time it is sent only if someone waits.
        seconds: How long one request of it may rightly take, for an upload.
        error: Why the last try failed.
    """

    what: str
    owner: object
    send: Callable[[], object]
    on_loss: Callable[[Write], None]
    due: float = 0.0
    seconds: float = 0.0
    error: Exception | None = None


class WriteQueue:
    """A write that fails goes to the back if that may pass, and is dropped if not.

    Args:
        prompt_seconds: A store that answers within this time is working, not holding anyone up.
    """

    patience = 4.0  # seconds that a caller waits for a store that is away or slow

    def __init__(self, prompt_seconds: float) -> None:
        self._prompt_seconds = prompt_seconds
        self._writes: OrderedDict[Hashable, Write] = OrderedDict()
        self._current: Write | None = None
        self._changed = threading.Condition()
        self._thread: StoreThread | None = None
        self._waiters = 0
        self._failures = 0  # in a row
        self._failed_at = self._succeeded_at = self._asked_at = self._failing_since = 0.0
        self._prompt_total = 0.0  # seconds spent on prompt requests
        self._was_prompt = True
        self._is_given_up = False  # a wait ran out, and the store has not recovered since
        self.error: Exception | None = None

    def put(self, key: Hashable, write: Write, *, first: bool = False) -> None:
        """Queues `write` in place of any other with that key."""
        with self._changed:
            if replaced := self._writes.get(key):
                write.due = min(write.due, replaced.due)
            self._writes[key] = write
            if first or not write.due:
                self._writes.move_to_end(key, last=not first)
            if self._thread is None:
                self._thread = StoreThread(self._send_all)
                with suppress(RuntimeError):  # from Python 3.12, while the program exits
                    self._thread.start()
            if not (replaced and write.due):
                self._changed.notify_all()

    def pending(self, owner: object = None) -> list[Write]:
        with self._changed:
            writes = [self._current, *self._writes.values()]
        return [write for write in writes if write and owner in (None, write.owner)]

    def is_done(self, owner: object = None) -> bool:
        with self._changed:
            if self._current and owner in (None, self._current.owner):
                return False
            return not any(owner in (None, write.owner) for write in self._writes.values())

    def note_answer(self) -> None:
        """Called after each request that the store has served."""
        if threading.current_thread() is self._thread:
            seconds, self._asked_at = monotonic() - self._asked_at, monotonic()
            self._was_prompt = seconds < self._prompt_seconds
            self._prompt_total += seconds * self._was_prompt

    def is_stalled(self) -> bool:
        """Whether the store has hung or failed for longer than a hiccup."""
        is_failing = self._failures and self._failed_at - self._failing_since > _LONGEST_SILENCE
        return bool(is_failing) or self._hangs()

    def wait(self, is_done: Callable[[], object], *, thorough: bool = False) -> bool:
        """Hurries the writes until `is_done()`, and returns False if the store is not up to it.

        Only the time lost to failures and to slow answers uses up the caller's patience, so a
        store that works gets all its writes. A `thorough` wait bears with slow answers too.
        """
        with self._changed:
            started, prompt_before, failures = monotonic(), self._prompt_total, self._failures

            def is_hopeless() -> bool:
                if self._hangs() or (self._is_given_up and self._failures > failures + 1):
                    return True
                if thorough:
                    return self._failed_at - max(started, self._succeeded_at) > self.patience
                lost = monotonic() - started - (self._prompt_total - prompt_before)
                return lost > (self.patience / 4 if self._is_given_up else self.patience)

            self._waiters += 1
            self._changed.notify_all()
            try:
                while not is_done():
                    if is_hopeless() or not (self._thread and self._thread.is_alive()):
                        self._is_given_up = True
                        return False
                    self._changed.wait(0.05)
            finally:
                self._waiters -= 1
        return True

    def abandon(self) -> None:
        """Gives up all that is left."""
        with self._changed:
            writes = self.pending()
            self._writes.clear()
            self._current = None
        for write in writes:
            write.error = write.error or self.error
            write.on_loss(write)

    def _hangs(self) -> bool:
        current = self._current
        return bool(current and monotonic() - self._asked_at > _LONGEST_SILENCE + current.seconds)

    def _send_all(self) -> None:
        while True:
            self._send(*self._take())

    def _take(self) -> tuple[Hashable, Write]:
        with self._changed:
            while True:
                pause = _FIRST_PAUSE * 2 ** (0 if self._waiters else min(self._failures - 1, 9))
                now, delays = monotonic(), []
                rest = self._failed_at + min(pause, _LONGEST_PAUSE) - now if self._failures else 0
                for key, write in self._writes.items() if rest <= 0 else ():
                    if self._waiters or write.due <= now:
                        self._current, self._asked_at = self._writes.pop(key), now
                        return key, write
                    delays.append(write.due - now)
                self._changed.wait(rest if rest > 0 else min(delays, default=None))

    def _send(self, key: Hashable, write: Write) -> None:
        try:
            write.send()
            write.error = None
        except Exception as error:  # whatever is wrong with the store, the run goes on
            write.error = error
        is_retried = write.error is not None and may_pass(write.error)
        if write.error and not is_retried:
            with suppress(Exception):  # such as a warning that the user has made an error
                write.on_loss(write)
        with self._changed:
            if is_retried:
                self.error, self._failed_at = write.error, monotonic()
                self._failing_since = self._failing_since if self._failures else self._failed_at
                self._failures += 1
                if self._current:  # else it was abandoned meanwhile
                    self._writes.setdefault(key, write)
            else:
                self.error, self._succeeded_at, self._failures = None, monotonic(), 0
                self._is_given_up &= not self._was_prompt
            self._current = None
            self._changed.notify_all()
