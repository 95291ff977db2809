"""Where a search keeps its study."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock
from optuna import Study, delete_study
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from optuna.trial import TrialState
from sqlalchemy import URL, make_url

from optuna_de.tracking.credentials import redact, without_credentials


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


def guarded(storage: Any) -> Any:
    """`storage`, as a `PrivateUrl` if it holds credentials."""
    is_url = type(storage) is str and "://" in storage
    return PrivateUrl(storage) if is_url and without_credentials(storage) != storage else storage


@dataclass(frozen=True)
class NamedStudy:
    """For a caller that names its studies itself, as `optuna-de tune` does. `None` is memory."""

    location: str | None = field(repr=False)
    name: str


@contextmanager
def open_storage(
    location: str | os.PathLike[str], option: str = "storage"
) -> Iterator[BaseStorage]:
    """A database URL, a journal file (.log or .journal), or else a SQLite file."""
    text = location.whole() if isinstance(location, PrivateUrl) else os.fspath(location)
    try:
        storage = _connected(text)
    except Exception as error:  # each database driver has its own kinds
        reason = redact(str(error.__cause__ or error), text).partition("\n")[0]
        raise ValueError(
            f"Cannot open {option} ({reason}): give a file such as search.db."
        ) from None  # the driver's own message can hold the password
    try:
        yield storage
    finally:
        if isinstance(storage, RDBStorage):
            storage.remove_session()
            storage.engine.dispose()


def forget_if_all_failed(study: Study, storage: BaseStorage) -> None:
    """The cause may pass, as a missing file does, and there is no score to lose."""
    with suppress(KeyError):  # another process has done so
        if {trial.state for trial in study.get_trials(deepcopy=False)} == {TrialState.FAIL}:
            delete_study(study_name=study.study_name, storage=storage)


def _connected(text: str) -> BaseStorage:
    if "://" in text:
        url = make_url(text)
        is_file = url.drivername == "sqlite" and url.database not in (None, "", ":memory:")
        return _sqlite(_file(str(url.database))) if is_file and not url.query else RDBStorage(text)
    path = _file(text)
    if path.suffix in (".log", ".journal"):
        return JournalStorage(JournalFileBackend(str(path)))
    return _sqlite(path)


def _file(text: str) -> Path:
    path = Path(text).expanduser().absolute()
    if path.is_dir():
        raise ValueError(f"{text!r} is a folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _sqlite(path: Path) -> RDBStorage:
    """The searches of a nested cross-validation must not all create the tables at once."""
    url, lock = URL.create("sqlite", database=str(path)).render_as_string(), Path(f"{path}.lock")
    if path.exists() and not lock.exists():
        return RDBStorage(url)
    with FileLock(lock):
        storage = RDBStorage(url)
    with suppress(OSError):
        lock.unlink()
    return storage
