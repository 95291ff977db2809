"""What must be done differently on Windows."""

from __future__ import annotations

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

Item = TypeVar("Item")
IS_WINDOWS = sys.platform == "win32"
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)  # seconds


def next_item(queue: SimpleQueue[Item]) -> Item:
    """Waits for it. Ctrl-C cannot end a wait that has no timeout there."""
    while True:
        with suppress(Empty):
            return queue.get(timeout=0.2)


def replace_file(draft: Path, path: Path) -> None:
    """A file cannot be replaced while it is open, as a virus scanner briefly has each new one."""
    for pause in _PAUSES if IS_WINDOWS else ():
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(pause)
    try:
        draft.replace(path)
    except PermissionError as error:
        if IS_WINDOWS:
            raise PermissionError(f"Close the program that has {path} open.") from error
        raise


def end_with_children(process: subprocess.Popen[Any]) -> None:
    """Elsewhere a process is told to end, and can pass that on. There it is simply gone."""
    if IS_WINDOWS and process.poll() is None:
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    process.terminate()
