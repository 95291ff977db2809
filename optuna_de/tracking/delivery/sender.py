"""Sends each run's latest content in the background, and limits how long a caller waits."""

from __future__ import annotations

import logging
import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import monotonic, sleep

from optuna_de._support.credentials import masked
from optuna_de.tracking.content.run import MODEL, PAGE, Destination, RunContent
from optuna_de.tracking.delivery import spool
from optuna_de.tracking.delivery.failures import reason
from optuna_de.tracking.delivery.store import Store
from optuna_de.tracking.delivery.sync import RunSync
from optuna_de.tracking.links import run_link

_BATCH_SECONDS = 3.0  # for which new content gathers
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0  # after a failure
_OUTAGE_TRIES = 12  # failures in a row, after which nobody waits for more than one
_LONGEST_REQUEST = 15.0  # seconds, after which one is taken to hang
_SLOW_UPLOAD = 1e6  # bytes a second
_MOST_NAMED = 8  # refusals in a warning

logger = logging.getLogger(__name__)


class Delivery:
    """One run on its way to the store. Whatever a caller gives up waiting for is kept on disk.

    Args:
        entry: Where an earlier program kept the content.
    """

    def __init__(self, sender: Sender, destination: Destination, entry: Path | None = None) -> None:
        self.sync = RunSync(sender.store, destination)
        self.error: Exception | None = None  # of the last try
        self.failures, self.failed_at = 0, 0.0  # how many in a row, and the last one's time
        self.entry, self._is_inherited = entry, entry is not None
        self._sender, self._lock = sender, threading.RLock()
        self._build: Callable[[], RunContent]
        self._kept: object = None  # the `_build` whose content is on disk
        self._synced: RunContent | None = None
        self._uploaded: frozenset[str] = frozenset()

    def offer(self, build: Callable[[], RunContent]) -> None:
        """The sender's thread calls the latest `build` when the run's turn comes."""
        self._build = build
        self._sender.records.put(self)

    def end(self, content: RunContent, *, patient: bool = False) -> None:
        """Waits for the run's last content, and names in a warning whatever it then lacks.

        A `patient` caller, who holds up no optimization, also waits for a slow store.
        """
        self.offer(lambda: content)
        try:
            if self._sender.records.wait(self, patient=patient):
                seconds = sum(map(len, content.files.values())) / _SLOW_UPLOAD
                self._sender.files.wait(self, patient=patient, seconds=seconds)
        finally:
            with self._lock:
                if self._is_waiting() or self.sync.refusals:
                    self._keep(content)
                    warnings.warn(self._shortfall(content), RuntimeWarning, stacklevel=2)

    @property
    def run_id(self) -> str | None:
        """`None` if the store has not opened the run within a few seconds."""
        self._sender.records.wait(self, until=lambda: self.sync.run_id)
        return self.sync.run_id or None

    def child_id(self, label: str) -> str | None:
        self._sender.records.wait(self, until=lambda: label in self.sync.child_ids)
        return self.sync.child_ids.get(label)

    @property
    def link(self) -> str | None:
        """The run's page, or its curves until that is stored."""
        if (run_id := self.run_id) is None:
            return None
        page = PAGE if PAGE in self._uploaded else None
        return run_link(self.sync.store.uri, self.sync.experiment_id, run_id, page)

    @property
    def model_uri(self) -> str | None:
        """Where the model can be loaded from: the run, or else a folder on this machine."""
        if f"{MODEL}/MLmodel" in self._uploaded:
            return f"runs:/{self.sync.run_id}/{MODEL}"
        folder = self.entry and spool.model_folder(self.entry)
        return str(folder) if folder and folder.exists() else None

    def send_records(self) -> bool:
        content = (build := self._build)()
        try:
            if not self.sync.sync(content):
                return False
        except Exception:
            with self._lock:  # the program may be killed before the store is back
                is_latest, is_kept = build is self._build, build is self._kept
                if content.status is None and is_latest and not is_kept:
                    self._keep(content)
            raise
        self._synced = content
        if content.files and self.sync.run_id:
            self._sender.files.put(self, is_urgent=True)
        return True

    def send_files(self) -> bool:
        assert self._synced is not None
        if self.sync.upload(content := self._synced):
            self._uploaded = frozenset(content.files)
        return True

    def settle(self) -> None:
        """Drops the copy on disk, once nothing is left to send."""
        with self._lock:
            if self.entry is None or self._is_waiting():
                return
            if not self.sync.refusals:
                spool.remove(self.entry)
                self.entry = self._kept = None
            elif self._is_inherited:
                spool.set_aside(self.entry)
                logger.warning(self._shortfall(self._build()))

    def _is_waiting(self) -> bool:
        return self in self._sender.records or self in self._sender.files

    def _keep(self, content: RunContent) -> None:
        ended = content if content.status else content.ended("interrupted")
        if entry := spool.keep(self.sync.store.uri, self.sync.destination, ended):
            self._sender.entries.add(entry)
            if self.entry:
                spool.remove(self.entry)
            self.entry, self._kept = entry, self._build

    def _shortfall(self, content: RunContent) -> str:
        uri, by_reason = self.sync.store.uri, defaultdict(list)
        for what, refusal in self.sync.refusals.copy().items():
            by_reason[reason(refusal, uri)].append(what)
        faults = [f"lacks {_listed(names)} ({why})" for why, names in by_reason.items()]
        if self._is_waiting():
            why = reason(self.error, uri) if self.error else "the store is slow, locked or silent"
            what = "is incomplete" if self in self._sender.records else "has not got its files yet"
            faults.append(f"{what} ({why})")
        if self.entry is None:
            fate = "No folder can be written to keep it in, but log_study fills in a study's run"
        elif self._is_inherited:
            fate = f"It stays in {self.entry}: to try again, rename its refused.json to run.json"
        else:
            fate = f"It is kept in {self.entry}, and goes out when this store is next used"
        return f"The MLflow run {content.name!r} in {masked(uri)} {', and '.join(faults)}. {fate}."


def _listed(names: Sequence[str]) -> str:
    # Nested runs can be thousands, and must not crowd out the rest.
    names = sorted(names, key=lambda name: "the nested run" in name)
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


class _Lane:
    """A thread that calls `send` for each waiting run in turn, until that returns True."""

    def __init__(self, store: Store, send: Callable[[Delivery], bool]) -> None:
        self._store, self._send = store, send
        self._waiting: dict[Delivery, object] = {}  # with a token of its latest content
        self._failures = 0  # in a row
        self._started_at = 0.0  # when it last had nothing left over
        self._lock, self._wake = threading.Lock(), threading.Event()
        # A daemon, since a store may never answer. From Python 3.12 none can start at the exit.
        self._thread = threading.Thread(target=self._run, name="optuna-de tracking", daemon=True)
        with suppress(RuntimeError):
            self._thread.start()

    def __contains__(self, delivery: Delivery) -> bool:
        return delivery in self._waiting

    def waiting(self) -> list[Delivery]:
        with self._lock:
            return list(self._waiting)

    def put(self, delivery: Delivery, *, is_urgent: bool = False) -> None:
        with self._lock:
            self._waiting[delivery] = object()
        if is_urgent:
            self._wake.set()

    def wait(
        self,
        delivery: Delivery,
        until: Callable[[], object] = lambda: False,
        *,
        patient: bool = False,
        seconds: float = 0.0,
    ) -> bool:
        """False if the store keeps failing, or gives no prompt answer for `Store.timeout`.

        A `patient` caller takes slow answers too, and gives a request `seconds` more.
        """
        start, timeout = monotonic(), self._store.timeout
        while not until() and delivery in self:
            answered_at, prompt_at = self._store.last_answers(self._thread)
            deadline = max(self._started_at, answered_at if patient else prompt_at) + timeout
            if patient:
                deadline += _LONGEST_REQUEST + seconds
            is_silent = monotonic() > max(deadline, start + timeout / 4)
            is_out = delivery.failed_at > start and (
                max(self._failures, delivery.failures) >= _OUTAGE_TRIES
            )
            if is_silent or is_out or not self._thread.is_alive():
                return False
            self._wake.set()
            sleep(0.02)
        return True

    def _run(self) -> None:
        is_behind = False
        while True:
            pause = min(_SHORTEST_PAUSE * 2 ** min(self._failures, 9), _LONGEST_PAUSE)
            self._wake.wait(pause if self._failures else _BATCH_SECONDS)
            self._wake.clear()
            if not is_behind:  # the time since the last round was not the store's
                self._started_at = monotonic()
            are_done = [self._try(delivery) for delivery in self.waiting()]
            is_behind = not all(are_done)
            if self._failures:
                sleep(_SHORTEST_PAUSE)  # even if a caller waits

    def _try(self, delivery: Delivery) -> bool:
        token = self._waiting.get(delivery)
        try:
            is_done = self._send(delivery)
        except Exception as error:  # whatever is wrong with the store, the optimization goes on
            delivery.error, delivery.failed_at = error, monotonic()
            delivery.failures += 1
            self._failures += 1
            return False
        delivery.error, delivery.failures, self._failures = None, 0, 0
        with self._lock:
            if is_done and self._waiting.get(delivery) is token:  # else newer content has come
                self._waiting.pop(delivery, None)
        if not is_done:
            self._wake.set()
        delivery.settle()
        return is_done


class Sender:
    """Files have a lane of their own: they go to another system, which can hang or fail alone."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.records = _Lane(store, Delivery.send_records)
        self.files = _Lane(store, Delivery.send_files)
        self.entries: set[Path] = set()  # on disk, that this process has written or read

    def send_kept(self) -> None:
        """Takes on what other programs have kept on disk for this store."""
        for entry in spool.entries(self.store.uri):
            if entry not in self.entries:
                self.entries.add(entry)
                try:
                    destination, content = spool.load(entry)
                except FileNotFoundError:  # another program has just sent it
                    continue
                except (OSError, ValueError, TypeError, KeyError) as error:
                    logger.warning("Cannot read the unsent MLflow run in %s (%s).", entry, error)
                    continue
                Delivery(self, destination, entry).offer(partial(replace, content))

    def finish(self) -> None:
        """Waits for all runs, as long as the store makes progress."""
        for lane in (self.records, self.files):
            all(lane.wait(delivery, patient=True) for delivery in lane.waiting())


senders: dict[Store, Sender] = {}
if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=senders.clear)


def sender_to(store: Store) -> Sender:
    """This process's one `Sender` for the store, at work on all that was kept for it."""
    sender = senders.get(store) or senders.setdefault(store, Sender(store))
    sender.send_kept()
    return sender
