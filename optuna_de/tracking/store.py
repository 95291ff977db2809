"""Opens an MLflow store, leaving MLflow's tracking URI and active run alone."""

from __future__ import annotations

import hashlib
import os
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, closing
from operator import methodcaller
from pathlib import Path
from typing import Any, cast

import mlflow
import sqlalchemy
from mlflow import MlflowClient
from mlflow.store.db.db_types import DATABASE_ENGINES

from optuna_de._support.credentials import masked
from optuna_de.tracking import mlflow_versions
from optuna_de.tracking.failures import PASSING_STATUSES, TrackingError, may_pass, reason
from optuna_de.tracking.uris import DEFAULT_URI, address, is_server, resolve_uri, sqlite_path
from optuna_de.tracking.write_queue import LONGEST_REQUEST, StoreThread, WriteQueue

_LOCK_SECONDS = 5.0
_CREATION_SECONDS = 120.0
_IDLE_SECONDS = 0.05


class Store:
    """A client, its queues of writes, and the locks that this machine's processes share.

    Only a `StoreThread` may use the client or take a lock, since either can take any time.
    Files have a queue of their own: they go to another system, which can hang or fail alone.
    """

    def __init__(self, uri: str) -> None:
        self.uri, self.path = uri, sqlite_path(uri)
        # A SQLite store's time is this process's own work, unless the file is locked.
        self.queues = [WriteQueue(prompt_seconds=2.0 if self.path else 0.5) for _ in range(2)]
        self.queue = self.queues[0]
        self.client = cast(MlflowClient, _Client(self.request))
        self._connection: MlflowClient | None = None
        self._is_database = uri.partition(":")[0].partition("+")[0] in DATABASE_ENGINES
        self._is_new = self._is_prepared = False
        self._answered_at = 0.0
        self._own_lock = threading.RLock()

    def request(self, ask: Callable[[MlflowClient], Any]) -> Any:
        """Every request goes through here, so that the queues know whether the store answers."""
        if is_server(self.uri) and time.monotonic() - self._answered_at > _IDLE_SECONDS:
            # MLflow's retries would sleep for minutes, and miss the server's return.
            status = mlflow_versions.ask_for_health(self.uri, LONGEST_REQUEST).status_code
            if status in PASSING_STATUSES:
                raise ConnectionError(f"it answers with status {status}")
            self._answered_at = time.monotonic()
        self._connection = self._connection or self._connect()
        answer = ask(self._connection)
        self._answered_at = time.monotonic()
        for queue in self.queues:
            queue.note_answer()
        return answer

    def _connect(self) -> MlflowClient:
        if not self._is_database:
            return MlflowClient(self.uri)
        # MLflow would retry for over a minute, under a lock that stops all its other stores.
        with sqlalchemy.create_engine(self.uri, poolclass=sqlalchemy.NullPool).connect() as link:
            self._answered_at = time.monotonic()
            self._is_new = not sqlalchemy.inspect(link).has_table("experiments")
        with self.lock("", _CREATION_SECONDS):  # processes that create a store at once crash
            if self.path and not self.path.stat().st_size:
                _create_tables(self.path)
            return MlflowClient(self.uri)

    def lock(self, key: str, seconds: float = _LOCK_SECONDS) -> AbstractContextManager[object]:
        """One of a few locks, picked by a hex digest, so that different runs seldom share one."""
        try:
            from filelock import FileLock
        except ImportError:  # in a light install, whose processes then share no lock
            return self._own_lock
        owner = hashlib.sha256(f"{Path.home()}{address(self.uri)}".encode()).hexdigest()[:16]
        base = self.path or Path(tempfile.gettempdir(), f"optuna-de-{owner}")
        return FileLock(f"{base}.locks/{key[:1] or 'store'}", timeout=seconds)

    def prepare(self) -> None:
        """Imports and creates what takes seconds, before any timeout is running."""
        if self._is_prepared:
            return
        if self._is_database and (conflict := mlflow_versions.load_database_support()):
            raise TrackingError(conflict)
        if self.path and _needs_tables(self.path):
            _in_background(lambda: self.request(bool)).result()
        self._is_prepared = True

    def check(self, work: Callable[[], object]) -> None:
        """Tries `work` for a few seconds. If the store is merely busy, it is left running.

        Raises:
            TrackingError: If the store refuses, or gives no sign of life.
        """
        try:
            self.prepare()
            self._try(work)
        except TrackingError:
            raise
        except Exception as error:  # each back end has its own kinds, which can quote a password
            raise TrackingError(
                f"Cannot use the MLflow store {masked(self.uri)} ({reason(error, self.uri)}). Give "
                f"a tracking URI that works, such as {DEFAULT_URI} or the address of a running "
                "server."
            ) from None

    def _try(self, work: Callable[[], object]) -> None:
        timeout = self.queue.timeout
        deadline = time.monotonic() + timeout
        while wait([attempt := _in_background(work)], deadline - time.monotonic()).done:
            error = attempt.exception()
            if error is None:
                return
            if not may_pass(error) or time.monotonic() > deadline - timeout / 8:
                raise error
            time.sleep(timeout / 16)
        can_tell = is_server(self.uri) or (self._is_database and not self.path)
        if self._is_new and self._connection is None:  # its tables are being created
            attempt.result(_CREATION_SECONDS)
        elif can_tell and not self._answered_at:
            raise TimeoutError("it does not answer")

    def is_current(self) -> bool:
        """Whether the user's own MLflow calls go to this store."""
        return address(resolve_uri(None)) == address(self.uri)

    def active_run(self) -> mlflow.ActiveRun | None:
        """The run that the user has started in this thread, if it is in this store."""
        run = mlflow.active_run()
        return run if run and self.is_current() else None


class _Client:
    """Has the methods of `MlflowClient`, and makes each call through `request`."""

    def __init__(self, request: Callable[[Callable[[MlflowClient], Any]], Any]) -> None:
        self._request = request

    def log_artifacts(self, run_id: str, folder: str) -> None:
        self._request(lambda client: mlflow_versions.upload_folder(client, run_id, folder))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *args, **kwargs: self._request(methodcaller(name, *args, **kwargs))


def _in_background(work: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    StoreThread(run).start()
    return future


def _needs_tables(path: Path) -> bool:
    """Whether the store is new, or still being created: its first experiment comes last."""
    mlflow_versions.make_folder(path.parent)
    with closing(sqlite3.connect(path, timeout=1)) as connection:
        try:
            return connection.execute("SELECT 1 FROM experiments LIMIT 1").fetchone() is None
        except sqlite3.OperationalError as error:
            return error.sqlite_errorcode != sqlite3.SQLITE_BUSY


def _create_tables(path: Path) -> None:
    """In one transaction: MLflow takes seconds, and cannot finish a store that it left halfway."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        draft = Path(folder, "mlflow.db")
        uri = sqlalchemy.URL.create("sqlite", database=str(draft)).render_as_string()
        mlflow_versions.create_database(uri)
        with closing(sqlite3.connect(draft)) as source, closing(sqlite3.connect(path)) as target:
            if not path.stat().st_size:  # else a program that knows no lock of ours has begun
                source.backup(target)


open_stores: dict[str, Store] = {}
if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=open_stores.clear)


def store_at(uri: str) -> Store:
    """This process's one `Store` for a resolved URI."""
    return open_stores.get(uri) or open_stores.setdefault(uri, Store(uri))


def with_known_credentials(uri: str) -> str:
    """`uri`, or the same store with the login that the environment or this process has for it."""
    configured = [mlflow.get_tracking_uri()] if mlflow.is_tracking_uri_set() else []
    if masked(uri) != uri:
        return uri
    known = [other for other in [*configured, *reversed(open_stores)] if masked(other) != other]
    return next((other for other in known if address(other) == address(uri)), uri)
