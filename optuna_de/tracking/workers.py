"""A pool terminates its workers without notice, so their runs cannot wait for the exit."""

from __future__ import annotations

import sys
from collections.abc import Callable
from traceback import walk_stack

from optuna_de.core.records import Status, status_after


def after_optimize(action: Callable[[Status], None]) -> bool:
    """Has the `study.optimize` that is under way call `action` as it ends. False if none is.

    Optuna has no hook for this, but it closes each call's progress bar, even one that is hidden.
    """
    loops = (
        f for f, _ in walk_stack(sys._getframe()) if f.f_code.co_name == "_optimize_sequential"
    )
    if (bar := next((loop.f_locals.get("progress_bar") for loop in loops), None)) is None:
        return False
    close, handled = bar.close, sys.exception()

    def close_and_act() -> None:
        close()
        action(status_after(None if sys.exception() is handled else sys.exception()))

    bar.close = close_and_act
    return True
