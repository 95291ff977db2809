"""Windows' ways, acted out here."""

import subprocess
import sys
import threading
from pathlib import Path
from queue import SimpleQueue

import pytest

from optuna_de._support import platforms


@pytest.fixture
def held(monkeypatch):
    """A list of refusals, of which each try to replace a file meets one."""
    refusals, replace = [], Path.replace

    def unless_held(draft, path):
        if refusals:
            raise refusals.pop()
        return replace(draft, path)

    monkeypatch.setattr(platforms, "IS_WINDOWS", True)
    monkeypatch.setattr(platforms, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(Path, "replace", unless_held)
    Path("draft").write_text("new")
    Path("file").write_text("old")
    return refusals


def test_a_file_that_is_held_briefly_is_replaced(held):
    held += [PermissionError()] * 3
    platforms.replace_file(Path("draft"), Path("file"))
    assert Path("file").read_text() == "new"


def test_one_that_stays_held_is_named_and_kept(held):
    held += [PermissionError()] * 4
    with pytest.raises(PermissionError, match="Close the program that has file open"):
        platforms.replace_file(Path("draft"), Path("file"))
    assert Path("file").read_text() == "old"


def test_a_wait_outlasts_its_timeouts():
    queue = SimpleQueue()
    threading.Timer(0.3, queue.put, ["late"]).start()
    assert platforms.next_item(queue) == "late"


def test_a_server_is_ended_with_its_children(monkeypatch):
    commands = []
    process = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    monkeypatch.setattr(platforms, "IS_WINDOWS", True)
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    with process:
        platforms.end_with_children(process)
    assert commands == [["taskkill", "/F", "/T", "/PID", str(process.pid)]]
