"""Locks among the processes that share a storage. Each ends with the process that holds it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout
from sqlalchemy import URL, create_engine, func, select
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.pool import NullPool

from optuna_de._support.identity import digest

LOCK_TIMEOUT = 60.0  # seconds, so that a process that is alive but stuck holds nobody up
_POLL = 0.005


class Locks:
    """Named locks. This base is for a database without locks, and never blocks."""

    def try_to_take(self, name: str) -> bool:
        return True

    def free(self, name: str, for_good: bool = False) -> None:
        """Frees it if it is held. `for_good` says that it will not be needed again."""

    def close(self) -> None:
        """Frees all."""

    def take(self, name: str, timeout: float = LOCK_TIMEOUT) -> None:
        deadline = time.monotonic() + timeout
        while not self.try_to_take(name) and time.monotonic() < deadline:
            time.sleep(_POLL)

    @contextmanager
    def holding(self, name: str, timeout: float = LOCK_TIMEOUT) -> Iterator[None]:
        try:
            self.take(name, timeout)
            yield
        finally:
            self.free(name)


class FileLocks(Locks):
    """The operating system's, on empty files in a hidden folder beside the storage."""

    def __init__(self, storage: Path) -> None:
        self._folder = storage.with_name(f".{storage.name}.locks")
        self._folder.mkdir(exist_ok=True)
        self._held: dict[str, BaseFileLock] = {}

    def try_to_take(self, name: str) -> bool:
        if name not in self._held:
            # A singleton, so that a search within a search does not wait for its own thread.
            lock = FileLock(self._folder / digest(name), is_singleton=True)
            with suppress(Timeout):
                lock.acquire(blocking=False)
                self._held[name] = lock
        return name in self._held

    def free(self, name: str, for_good: bool = False) -> None:
        if lock := self._held.pop(name, None):
            lock.release()
            if for_good:
                with suppress(OSError):
                    Path(lock.lock_file).unlink()

    def close(self) -> None:
        for name in list(self._held):
            self.free(name)


class PostgresLocks(Locks):
    """Advisory locks, on a connection of their own."""

    def __init__(self, url: URL) -> None:
        engine = create_engine(url, poolclass=NullPool, isolation_level="AUTOCOMMIT")
        self._connection = engine.connect()
        self._held: set[str] = set()

    def try_to_take(self, name: str) -> bool:
        lock = func.pg_try_advisory_lock(_number(name))
        if name not in self._held and self._connection.scalar(select(lock)):
            self._held.add(name)
        return name in self._held

    def free(self, name: str, for_good: bool = False) -> None:
        if name in self._held:
            self._held.remove(name)
            with suppress(SQLAlchemyError):  # a lost connection has freed it
                self._connection.scalar(select(func.pg_advisory_unlock(_number(name))))

    def close(self) -> None:
        for name in list(self._held):  # a forked worker may keep the connection open
            self.free(name)
        self._connection.close()


def _number(name: str) -> int:
    return int(digest(name)[:15], 16)
