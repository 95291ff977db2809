"""Opens an MLflow store, leaving MLflow's tracking URI and active run alone."""

from __future__ import annotations

import hashlib
import os
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, closing, contextmanager
from operator import methodcaller
from pathlib import Path
from typing import Any, TypeVar, cast

import mlflow
import sqlalchemy
from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.store.db.db_types import DATABASE_ENGINES

from optuna_de._support.credentials import masked
from optuna_de.tracking.delivery import _mlflow
from optuna_de.tracking.delivery.failures import TrackingError, is_refusal, reason
from optuna_de.tracking.files import write_files
from optuna_de.tracking.uris import DEFAULT_URI, address, is_server, resolve_uri, sqlite_path

_LOCK_SECONDS = 5.0
_CREATION_SECONDS = 120.0
_READ_PAUSES = (0.25, 0.5, 1.0)  # between the tries of a read
# Times `Store.timeout`, after which a silent read and a silent first contact are given up.
_READ_PATIENCE, _FIRST_PATIENCE = 8, 2

T = TypeVar("T")


class _Silence(TrackingError):
    """The store has not answered in time."""


class Store:
    """A client that tries each request once, and the locks that this machine's processes share.

    A request or a lock can take any time, so an optimization's own thread must use neither.
    """

    timeout = 4.0  # seconds without an answer, after which a caller stops waiting

    def __init__(self, uri: str) -> None:
        self.uri, self.path = uri, sqlite_path(uri)
        self.client = cast(MlflowClient, _Client(self.request))
        self._connection: MlflowClient | None = None
        self._is_database = uri.partition(":")[0].partition("+")[0] in DATABASE_ENGINES
        self._is_new = False  # whether it is a database that had no tables
        self._is_reached = self.path is not None  # whether it has given a sign of life
        # A SQLite store's time is this process's own work, unless the file is locked.
        self._prompt_seconds = 2.0 if self.path else 0.5
        self._answers: dict[int | None, tuple[float, float]] = {}  # by thread
        self._own_locks: dict[str, AbstractContextManager[object]] = {}

    def request(self, ask: Callable[[MlflowClient], T]) -> T:
        """Every request goes through here."""
        with _mlflow.single_try():
            self._connection = self._connection or self._connect()
            start = time.monotonic()
            answer = ask(self._connection)
        self._is_reached = True
        now, thread = time.monotonic(), threading.current_thread()
        is_prompt = now - start < self._prompt_seconds
        self._answers[thread.ident] = now, now if is_prompt else self.last_answers(thread)[1]
        return answer

    def last_answers(self, thread: threading.Thread) -> tuple[float, float]:
        """When the `thread` last got an answer, and when it last got one promptly."""
        return self._answers.get(thread.ident, (0.0, 0.0))

    def read(self, work: Callable[[], T], patience: float = _READ_PATIENCE) -> T:
        """For a caller who needs the answer now, and so gets only a few quick tries.

        Raises:
            TrackingError: If the store is silent for `patience` times the `timeout`.
        """
        for pause in _READ_PAUSES:
            try:
                return self._await(work, patience * self.timeout)
            except Exception as error:
                if is_refusal(error):
                    raise
            time.sleep(pause)
        return self._await(work, patience * self.timeout)

    def _await(self, work: Callable[[], T], seconds: float) -> T:
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

        start, thread = time.monotonic(), threading.Thread(target=run, daemon=True)
        thread.start()  # a daemon, since a store may never answer
        while thread.is_alive():
            is_being_created = self._is_new and self._connection is None
            silence = time.monotonic() - max(start, self.last_answers(thread)[0])
            if silence > (_CREATION_SECONDS if is_being_created else seconds):
                raise _Silence(self._unusable("it does not answer"))
            thread.join(0.05)
        return outcome.result()

    def check(self, work: Callable[[], object] | None = None) -> None:
        """Tries `work`, or any request, for a few seconds. On a busy store it is left running.

        Raises:
            TrackingError: If the store refuses, or gives no sign of life.
        """
        work = work or (lambda: self.client.search_experiments(max_results=1))
        with self.explaining_errors():
            self.prepare()
            is_unknown_database = self._is_database and not self._is_reached
            try:
                self.read(work, _FIRST_PATIENCE if is_unknown_database else 1)
            except _Silence:
                if self._is_gone():
                    raise

    def _is_gone(self) -> bool:
        """Whether its silence means more than a slow query, a slow login or a locked file."""
        if self._is_reached:
            return False
        if is_server(self.uri):
            return not _mlflow.is_healthy(self.uri, _FIRST_PATIENCE * self.timeout)
        return self._is_database

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turns those of any back end, which can quote a password, into a `TrackingError`."""
        try:
            yield
        except TrackingError:
            raise
        except Exception as error:
            raise TrackingError(self._unusable(reason(error, self.uri))) from None

    def _unusable(self, why: str) -> str:
        return (
            f"Cannot use the MLflow store {masked(self.uri)} ({why}). Give a tracking URI that "
            f"works, such as {DEFAULT_URI} or the address of a running server."
        )

    def search(self, experiment_id: str, condition: str) -> Iterator[Run]:
        """Oldest first. Our conditions hold only digests and numbers, which need no escaping."""
        token = None
        while True:
            page = self.client.search_runs(
                [experiment_id],
                condition,
                max_results=200,
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            yield from page
            if not (token := page.token):
                return

    def upload(self, run_id: str, files: Mapping[str, bytes]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            write_files(files, Path(folder))
            self.request(lambda client: _mlflow.files_of(client, run_id).log_artifacts(folder))

    def download(self, run_id: str, name: str) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            target = Path(folder, name)
            self.request(lambda client: _mlflow.download_file(client, run_id, name, target))
            return target.read_bytes()

    def _connect(self) -> MlflowClient:
        if not self._is_database:
            return MlflowClient(self.uri)
        self.prepare()
        # MLflow would retry for over a minute, under a lock that stops all its other stores.
        with sqlalchemy.create_engine(self.uri, poolclass=sqlalchemy.NullPool).connect() as link:
            self._is_reached = True
            self._is_new = not sqlalchemy.inspect(link).has_table("experiments")
        with self.lock("", _CREATION_SECONDS):  # processes that create a store at once crash
            return MlflowClient(self.uri)

    def prepare(self) -> None:
        """Imports and creates what takes seconds, before any timeout is running."""
        if self._is_database and (conflict := _mlflow.load_database_support()):
            raise TrackingError(conflict)
        if self.path and not (self.path.exists() and self.path.stat().st_size):
            _mlflow.make_folder(self.path.parent)
            with self.lock("", _CREATION_SECONDS), _mlflow.single_try():
                _create_tables(self.path)

    def lock(
        self, key: str, seconds: float = _LOCK_SECONDS, *, kind: str = ""
    ) -> AbstractContextManager[object]:
        """One of a few of its `kind`, picked by a hex digest, so that runs seldom share one."""
        try:
            from filelock import FileLock
        except ImportError:  # in a light install, whose processes then share no lock
            return self._own_locks.setdefault(kind, threading.RLock())
        owner = hashlib.sha256(f"{Path.home()}{address(self.uri)}".encode()).hexdigest()[:16]
        base = self.path or Path(tempfile.gettempdir(), f"optuna-de-{owner}")
        return FileLock(f"{base}.locks/{kind}{key[:1] or 'store'}", timeout=seconds)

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

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *args, **kwargs: self._request(methodcaller(name, *args, **kwargs))


def _create_tables(path: Path) -> None:
    """In one transaction: MLflow takes seconds, and cannot finish a store that it left halfway."""
    path.touch()
    if path.stat().st_size:  # another process was first
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        draft = Path(folder, "mlflow.db")
        uri = sqlalchemy.URL.create("sqlite", database=str(draft)).render_as_string()
        _mlflow.create_database(uri)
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
