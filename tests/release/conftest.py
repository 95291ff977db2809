import json
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

pytest.register_assert_rewrite("tests.release.contents")

from tests.release.contents import RELEASES  # noqa: E402
from tests.release.programs import FOLDER_MARK  # noqa: E402


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def released(release, tmp_path):
    """Unpacks a user's folder into the working one, and gives what the release read from it."""
    shutil.unpack_archive(RELEASES[release] / "stored.zip", tmp_path)
    with closing(sqlite3.connect(tmp_path / "mlruns" / "mlflow.db")) as store, store:
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            update = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
            store.execute(update, (FOLDER_MARK, tmp_path.as_uri()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "UTC")  # 0.1.0 knew a study's run by its local starting time
        time.tzset()
        yield json.loads((tmp_path / "contents.json").read_text())
    time.tzset()


@pytest.fixture
def released_store(released, tmp_path):
    from tests.helpers import StoreReader

    return StoreReader(tmp_path / "mlruns" / "mlflow.db")
