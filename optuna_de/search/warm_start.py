"""The earlier searches from which a warm start learns, in the estimator's own values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from optuna.trial import FrozenTrial

from optuna_de.core.records import CANDIDATE_ATTR
from optuna_de.search.candidates import has_outcome
from optuna_de.search.start import Source, kind_of

_MOST_SEARCHES = 16
_KEPT = 100  # of a long search's first trials, and of its best; MySQL holds 64 kB in an attribute


class Kind(NamedTuple):
    """Which stored searches are of the same kind of estimator.

    Attributes:
        name: What they have stored as their kind, if they have stored one.
        read: From the start of a study's name and one of its settings, gives the setting as this
            search would spell it, or an empty one if it is for another model.
    """

    name: str
    read: Callable[[str, Mapping[str, Any]], Mapping[str, Any]]

    @classmethod
    def of(cls, estimator: Any) -> Kind:
        own = type(estimator).__name__
        return cls(kind_of(estimator), lambda title, setting: setting if title == own else {})


def source_of(
    name: str, trials: Iterable[FrozenTrial], read: Callable[[Any], Mapping[str, Any]] = dict
) -> Source | None:
    """The settings of a search's `trials` with their ranks; `None` if none has a score."""
    settings, values = [], []
    for trial in filter(has_outcome, trials):
        if setting := dict(read(trial.user_attrs.get(CANDIDATE_ATTR, trial.params))):
            settings.append(setting)
            values.append(trial.value)
    losses = np.nan_to_num(-np.array(values, dtype=float), nan=np.inf, posinf=np.inf, neginf=np.inf)
    if not np.isfinite(losses).any():
        return None
    ranks = np.unique(losses, return_inverse=True)[1]
    kept = np.union1d(np.arange(len(ranks))[:_KEPT], ranks.argsort(kind="stable")[:_KEPT])
    return Source(name=name, settings=[settings[row] for row in kept], scores=ranks[kept].tolist())


def first_few(sources: Iterable[Source]) -> list[Source]:
    """The first of each name, up to the most that a warm start takes."""
    named: dict[str, Source] = {}
    for source in sources:
        named.setdefault(source["name"], source)
        if len(named) == _MOST_SEARCHES:
            break
    return list(named.values())
