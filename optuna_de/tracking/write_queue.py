"""Sends writes from a background thread, and limits how long a caller waits."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from time import monotonic

from optuna_de.tracking.failures import may_pass
from optuna_de.tracking.threads import StoreThread

_LONGEST_SILENCE = 10.0  # after which a request is taken to hang
_SHORTEST_PAUSE = 0.25  # after a failure
_LONGEST_STORE_PAUSE, _LONGEST_WRITE_PAUSE = 5.0, 60.0


@dataclass
class _Streak:
    """When the first and the last of some failures in a row happened; 0 if there are none."""

    first: float = 0.0
    last: float = 0.0

    def extend(self) -> None:
        self.last = monotonic()
        self.first = self.first or self.last

    def next_try(self, longest_pause: float) -> float:
        """A pause as long as the streak so far doubles with each try."""
        return self.last + max(_SHORTEST_PAUSE, min(self.last - self.first, longest_pause))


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
        failures: Those that it had while the store was answering other requests.
    """

    what: str
    owner: object
    send: Callable[[], object]
    on_loss: Callable[[Write], None]
    due: float = 0.0
    seconds: float = 0.0
    error: Exception | None = None
    failures: _Streak = field(default_factory=_Streak)


class WriteQueue:
    """A write that fails goes to the back if that may pass, and is dropped if not.

    If the store served none of its requests, all writes pause. Otherwise only that one does.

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
        self._failures = _Streak()  # since a write last succeeded
        self._outage = _Streak()  # since the store last served a request
        self._paused_until = self._progress_at = self._asked_at = 0.0
        self._was_served = False  # whether a request of the current write was
        self._prompt_total = 0.0  # seconds spent on prompt requests
        self._was_prompt = True
        self._is_given_up = False  # a wait ran out, and the store has not recovered since
        self.error: Exception | None = None

    def start(self) -> None:
        """Call it early: from Python 3.12, no thread can start while the program exits."""
        with self._changed:
            if self._thread is None:
                self._thread = StoreThread(self._send_all)
                with suppress(RuntimeError):
                    self._thread.start()

    def put(self, key: Hashable, write: Write, *, first: bool = False) -> None:
        """Queues `write` in place of any other with that key."""
        with self._changed:
            if replaced := self._writes.get(key):
                write.due = min(write.due, replaced.due)
            self._writes[key] = write
            if first or not write.due:
                self._writes.move_to_end(key, last=not first)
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
            self._was_served, self._was_prompt = True, seconds < self._prompt_seconds
            self._prompt_total += seconds * self._was_prompt

    def is_stalled(self) -> bool:
        """Whether the store has hung or failed for longer than a hiccup."""
        return self._failures.last - self._failures.first > _LONGEST_SILENCE or self._hangs()

    def wait(self, is_done: Callable[[], object], *, thorough: bool = False) -> bool:
        """Hurries the writes until `is_done()`, and returns False if the store is not up to it.

        Only the time lost to failures and to slow answers uses up the caller's patience, so a
        store that works gets all its writes. A `thorough` wait bears with slow answers too.
        """
        with self._changed:
            started, prompt_before = monotonic(), self._prompt_total

            def is_hopeless() -> bool:
                if self._hangs() or (self._is_given_up and self._outage.last > started):
                    return True
                if thorough:
                    return self._failures.last - max(started, self._progress_at) > self.patience
                lost = monotonic() - started - (self._prompt_total - prompt_before)
                return lost > (self.patience / 4 if self._is_given_up else self.patience)

            self._waiters += 1
            self._paused_until = 0.0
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
                now = monotonic()
                key, due = self._next(now) if now >= self._paused_until else (None, inf)
                if due <= now:
                    self._current, self._asked_at = self._writes.pop(key), now
                    return key, self._current
                due = self._paused_until if now < self._paused_until else due
                self._changed.wait(None if due == inf else due - now)

    def _next(self, now: float) -> tuple[Hashable, float]:
        """The first write that is due and has not failed, else the one that is due soonest."""
        soonest: tuple[Hashable, float] = None, inf
        for key, write in self._writes.items():
            if write.failures.last:
                due = write.failures.next_try(0 if self._waiters else _LONGEST_WRITE_PAUSE)
            elif (due := 0 if self._waiters else write.due) <= now:
                return key, due
            if due < soonest[1]:
                soonest = key, due
        return soonest

    def _send(self, key: Hashable, write: Write) -> None:
        self._was_served, prompt_before = False, self._prompt_total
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
                self._prompt_total = prompt_before  # all of this try's time is lost
                self._note_failure(write)
                if self._current:  # else it was abandoned meanwhile
                    self._writes.setdefault(key, write)
            elif self._was_served or write.error:  # else the store was not asked
                self.error, self._progress_at = None, monotonic()
                self._failures, self._outage = _Streak(), _Streak()
                self._is_given_up &= not self._was_prompt
            self._current = None
            self._changed.notify_all()

    def _note_failure(self, write: Write) -> None:
        self.error = write.error
        self._failures.extend()
        if self._was_served:
            if not write.failures.last:  # one fewer stands before the writes that can succeed
                self._progress_at = monotonic()
            write.failures.extend()
            self._outage = _Streak()
        else:
            self._outage.extend()
            self._paused_until = self._outage.next_try(0 if self._waiters else _LONGEST_STORE_PAUSE)
