"""Optuna's journal file, written and read so that it outlives a kill and a full disk."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator
from io import FileIO
from pathlib import Path
from typing import Any

from optuna.storages.journal import BaseJournalBackend

from optuna_de.search.stored.locks import Locks

_START = b'{"op_code"'  # of every record


class Journal(BaseJournalBackend):
    """A record is a line of JSON, and counts once its line has ended.

    Optuna's own backend appends after a torn line, which then spoils the file, and it waits half a
    minute for the lock of a process that was killed.
    """

    def __init__(self, path: Path, locks: Locks) -> None:
        self._path, self._locks = path, locks
        self._offsets = [0]  # where each record that was read begins, and then the next
        path.open("ab").close()

    def read_logs(self, log_number_from: int) -> Iterator[dict[str, Any]]:
        del self._offsets[log_number_from + 1 :]
        offset = self._offsets[log_number_from]
        with FileIO(self._path) as file:  # in one read, since a writer may cut a torn line off
            size = file.seek(0, os.SEEK_END) - file.seek(offset)
            *lines, rest = file.read(max(size, 0)).split(b"\n")
        _check_is_torn(rest)
        for line in lines:
            offset += len(line) + 1
            try:
                record = json.loads(line)
            except ValueError:  # Optuna's backend has appended to a torn line
                _check_is_torn(line)
                self._offsets[-1] = offset
            else:
                self._offsets.append(offset)
                yield record

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        data = "".join(f"{json.dumps(log, separators=(',', ':'))}\n" for log in logs).encode()
        with self._locks.holding("journal", math.inf), FileIO(self._path, "a+") as file:
            file.seek(self._offsets[-1])
            end = self._offsets[-1] + (unread := file.readall()).rfind(b"\n") + 1
            try:
                if unread and not unread.endswith(b"\n"):
                    file.truncate(end)
                while data:
                    data = data[file.write(data) :]
                os.fsync(file.fileno())
            except OSError as error:
                if data:
                    file.truncate(end)
                error.filename = str(self._path)
                raise


def _check_is_torn(line: bytes) -> None:
    """Any other text is someone else's file. A power cut can leave zeros."""
    if not _START.startswith(line.strip(b"\0\r")[: len(_START)]):
        raise ValueError("it is no journal of Optuna's")
