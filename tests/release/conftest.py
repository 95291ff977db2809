"""Fixtures for the tests marked with `stored_by_releases`, which gives `release` and `name`."""

import shutil
import sqlite3
import time
from contextlib import closing

import pytest

pytest.register_assert_rewrite("tests.release.contents")

from tests.helpers import StoreReader  # noqa: E402
from tests.release.contents import RELEASES, read_by  # noqa: E402
from tests.release.programs import FOLDER_MARK  # noqa: E402


@pytest.fixture
def stored(release, name):
    """What the release itself read from the entry."""
    return read_by(release)[name]


@pytest.fixture
def folder(release, tmp_path):
    """Unpacks the user's folder into the working one."""
    shutil.unpack_archive(RELEASES[release] / "stored.zip", tmp_path)
    with closing(sqlite3.connect(tmp_path / "mlruns" / "mlflow.db")) as store, store:
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            update = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
            store.execute(update, (FOLDER_MARK, tmp_path.as_uri()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "UTC")  # 0.1.0 knew a study's run by its local starting time
        time.tzset()
        yield tmp_path
    time.tzset()


@pytest.fixture
def store(folder):
    """The MLflow store in that folder."""
    return StoreReader(folder / "mlruns" / "mlflow.db")
