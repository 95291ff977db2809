"""`autolog`. Optuna has no global callbacks, so it wraps `Study.optimize` and `Study.tell`."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.core.records import autolog_hook
from optuna_de.tracking.runs.lifetime import is_tracked
from optuna_de.tracking.tracker import AutologTracker, MLflowTracker

_originals: dict[str, Callable[..., Any]] = {}
# An ask-and-tell study has no end that we could see, so its tracker stays open.
_told: dict[Study, MLflowTracker] = {}


def autolog(experiment: str | None = None, *, disable: bool = False, **options: Any) -> None:
    """Tracks every later Optuna study, `minimize` or `Optimizer` run and `DESearchCV`.

    Whatever is given an `MLflowTracker` of its own is left to that one.

    Args:
        experiment: As for `MLflowTracker`.
        disable: True turns it off again, and ends the runs of ask-and-tell studies.
        **options: The other arguments of `MLflowTracker`.
    """
    if not disable:
        MLflowTracker(experiment, **options)  # a bad option or store shows now, not mid-run
    for name, method in _originals.items():
        setattr(Study, name, method)
    _originals.clear()
    while _told:
        _told.popitem()[1].close()
    if disable:
        autolog_hook.factory = None
        return
    autolog_hook.factory = functools.partial(AutologTracker, experiment, **options)
    for name, wrap in (("optimize", _tracked_optimize), ("tell", _tracked_tell)):
        _originals[name] = getattr(Study, name)
        setattr(Study, name, functools.wraps(_originals[name])(wrap(_originals[name])))


def _tracked_optimize(optimize: Callable[..., None]) -> Callable[..., None]:
    def tracked(*args: Any, **kwargs: Any) -> None:
        call = inspect.signature(optimize).bind(*args, **kwargs)
        callbacks = call.arguments["callbacks"] = list(call.arguments.get("callbacks") or ())
        has_own = any(isinstance(callback, MLflowTracker) for callback in callbacks)
        tracker = None if has_own else autolog_hook.tracker()
        if tracker is None:
            return optimize(*call.args, **call.kwargs)
        callbacks.insert(0, tracker)
        with tracker:
            return optimize(*call.args, **call.kwargs)

    return tracked


def _tracked_tell(tell: Callable[..., FrozenTrial]) -> Callable[..., FrozenTrial]:
    def tracked(study: Study, *args: Any, **kwargs: Any) -> FrozenTrial:
        trial = tell(study, *args, **kwargs)
        if study not in _told and not is_tracked(study) and (tracker := autolog_hook.tracker()):
            _told[study] = tracker
        if study in _told:
            _told[study](study, trial)
        return trial

    return tracked
