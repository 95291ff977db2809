"""What goes into a search, and what comes out of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.search.candidates import Store
from optuna_de.search.fits import Folds
from optuna_de.search.sklearn_versions import Callbacks
from optuna_de.search.start import Source
from optuna_de.search.warm_start import Kind


@dataclass(frozen=True, kw_only=True)
class Job:
    """What a search is given beyond the arguments of its `DESearchCV`.

    Attributes:
        deadline: By `time.monotonic`.
        on_trial: Is called with each trial that this process finishes.
        remembered: The earlier fits from which a warm start learns, the newest first.
        is_clone: A clone must not learn from the stored searches, which have seen its test rows.
        starts: The settings to try first, in place of the estimator's own.
        title: The start of a stored study's name, in place of the estimator's class.
        parts: All that a stored study depends on, in place of the search's arguments and data.
        kind: The stored searches from which a warm start learns, in place of the estimator's.
    """

    deadline: float
    on_trial: Callable[[Study, FrozenTrial], None] | None = None
    callbacks: Callbacks = field(default_factory=Callbacks)
    remembered: Sequence[Source] = ()
    is_clone: bool = False
    starts: Sequence[Mapping[str, Any]] = ()
    title: str | None = None
    parts: Mapping[str, Any] | None = None
    kind: Kind | None = None


@dataclass(frozen=True)
class Outcome:
    """What a search has found, also if an `error` or Ctrl-C ended it early.

    Attributes:
        folds: As they were used, with the seed that a stored search has.
        untuned: The estimator's own settings, encoded, and the parameters that had to move.
    """

    store: Store
    folds: Folds
    untuned: tuple[dict[str, Any], list[str]]
    error: BaseException | None
