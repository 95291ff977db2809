"""Ctrl-C in a search: it waits for a write to the storage, and always ends a fit."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


class _Interrupt(BaseException):
    """Ctrl-C, in a form that no estimator catches."""


def _own_handler() -> Callable[[int, FrameType | None], object] | None:
    """Python's handler of Ctrl-C, if there is one and this thread may replace it."""
    handler = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    return handler if is_main and callable(handler) else None


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Puts off one Ctrl-C, which inside a write of Optuna's can turn into another error."""
    handler, held = _own_handler(), []
    if handler is None:
        yield
        return

    def hold(number: int, frame: FrameType | None) -> None:
        held.append(frame)
        signal.signal(signal.SIGINT, handler)  # a second one ends a write that hangs

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(signal.SIGINT, held[0])


@contextmanager
def interruptible() -> Iterator[None]:
    """scikit-learn's MLP swallows Ctrl-C, and its half-trained model would pass for a whole one."""
    if (handler := _own_handler()) is None:
        yield
        return

    def disguise(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            raise _Interrupt from None

    try:
        signal.signal(signal.SIGINT, disguise)
        yield
    except _Interrupt:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, handler)
