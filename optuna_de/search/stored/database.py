"""Opens a `storage`, and explains what goes wrong with it."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from optuna.exceptions import StorageInternalError
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from sqlalchemy import URL, make_url
from sqlalchemy.exc import DBAPIError, NoSuchModuleError

from optuna_de._support.credentials import redact, without_credentials
from optuna_de.search.stored.journal import Journal
from optuna_de.search.stored.locks import LOCK_TIMEOUT, FileLocks, Locks, PostgresLocks

_FULL = "the disk is full: make room"
_READ_ONLY = "it or its folder is read-only: allow writing, or copy it to another folder"
_FAULTS_BY_ERRNO = {
    errno.ENOSPC: _FULL,
    errno.EDQUOT: "the disk quota is full: make room",
    errno.EFBIG: "the disk is full, or a limit on the size of files is reached: make room",
    **dict.fromkeys([errno.EROFS, errno.EACCES, errno.EPERM], _READ_ONLY),
}
# In the words of SQLite and of PostgreSQL.
_FAULTS_BY_TEXT = {
    **dict.fromkeys(["disk is full", "No space left on device"], _FULL),
    "disk I/O error": "the disk is full or failing, or a limit on files is reached: make room",
    **dict.fromkeys(["readonly database", "unable to open database file"], _READ_ONLY),
    "read-only transaction": "the database is read-only: allow writing, or name another",
}


class PrivateUrl(str):
    """A URL that is printed and pickled without its credentials. `clone` keeps them."""

    def __str__(self) -> str:
        return without_credentials(self.whole())

    def __repr__(self) -> str:
        return repr(str(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def __deepcopy__(self, memo: object) -> PrivateUrl:
        return self

    def whole(self) -> str:
        return "".join(self)


def guarded(url: str) -> str:
    """As a `PrivateUrl` if it holds credentials."""
    return url if without_credentials(url) == url else PrivateUrl(url)


class Database(NamedTuple):
    """An open storage, and the locks of those who share it."""

    storage: BaseStorage
    locks: Locks


@contextmanager
def open_database(location: str | os.PathLike[str], option: str = "storage") -> Iterator[Database]:
    """A database URL, a journal file (.log or .journal), or else a SQLite file."""
    text = location.whole() if isinstance(location, PrivateUrl) else os.fspath(location)
    with ExitStack() as stack:
        try:
            database = _connected(text, stack)
        except Exception as error:  # each database driver has its own kinds
            reason = redact(str(error.__cause__ or error), text).partition("\n")[0]
            hint = f" ({reason}): {_remedy(error)}"
            fault = _write_fault(error)
            # The driver's own message can hold the password.
            raise ValueError(f"Cannot open {option}{f', as {fault}' if fault else hint}.") from None
        try:
            yield database
        except (OSError, StorageInternalError, DBAPIError) as error:
            # The estimator may have files of its own.
            is_ours = not isinstance(error, OSError) or Path(text).name in str(error.filename)
            if not (is_ours and (fault := _write_fault(error))):
                raise
            raise OSError(
                f"Cannot write to {option}, as {fault}. What is stored is kept, and the same "
                "search goes on from there."
            ) from None


def _remedy(error: Exception) -> str:
    if isinstance(error, NoSuchModuleError):
        return "correct the start of the URL, or install the driver that it names"
    if isinstance(error, ImportError):
        return "install the driver for this database"
    return "give a file such as search.db"


def _write_fault(error: BaseException) -> str | None:
    """Optuna reports every failed commit as invalid data."""
    if isinstance(error, OSError):
        return _FAULTS_BY_ERRNO.get(error.errno or 0)
    cause = error.__cause__ if isinstance(error, StorageInternalError) else error
    said = str(getattr(cause, "orig", ""))
    return next((fault for words, fault in _FAULTS_BY_TEXT.items() if words in said), None)


def _connected(text: str, stack: ExitStack) -> Database:
    url = make_url(text) if "://" in text else None
    is_sqlite = url is None or url.get_backend_name() == "sqlite"
    file = text if url is None else url.database
    if is_sqlite and file and not file.startswith((":memory:", "file:")):
        path = _file(file)
        locks: Locks = FileLocks(path.resolve())
        stack.callback(locks.close)
        if url is None and path.suffix in (".log", ".journal"):
            return Database(JournalStorage(Journal(path, locks)), locks)
        url = (url or URL.create("sqlite")).set(database=str(path))
        text = url.update_query_dict({"timeout": str(LOCK_TIMEOUT), **url.query}).render_as_string()
    else:
        locks = PostgresLocks(url) if url and url.get_backend_name() == "postgresql" else Locks()
        stack.callback(locks.close)
    with locks.holding("tables"):  # processes that create them at once crash
        storage = RDBStorage(text)
    stack.callback(storage.engine.dispose)
    stack.callback(storage.remove_session)
    return Database(storage, locks)


def _file(text: str) -> Path:
    path = Path(text).expanduser().absolute()
    if path.is_dir():
        raise ValueError(f"{text!r} is a folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
