"""The earlier searches from which a warm start learns, in the estimator's own values."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from optuna import Study
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial

from optuna_de._support.recheck import announce
from optuna_de.core.records import CANDIDATE_ATTR
from optuna_de.samplers.tuning.priors import Priors, Source
from optuna_de.search.candidate import check_format, has_outcome, stored_trials
from optuna_de.study.rebuilt import rebuilt_study

KIND_ATTR = "optuna_de.estimator"
_SOURCES_ATTR = "optuna_de.sources"  # their number; each has an attribute of its own
_FORMAT = 1
_MOST_SEARCHES = 16  # the latest
_STORED_NAME = re.compile(r"(.+?)-[0-9a-f]{12,20}(?:-\d+)?")

Earlier: TypeAlias = dict[str, Any]
"""A search as JSON data: its "name", its "settings" from best to worst, and their "scores"."""


class Kind(NamedTuple):
    """Which stored searches are of the same kind of estimator.

    Attributes:
        name: What they have as their `KIND_ATTR`, unless a release before 0.3 stored them.
        read: From the start of a study's name and one of its settings, gives the setting as this
            search would spell it, or an empty one if it is for another model.
    """

    name: str
    read: Callable[[str, Mapping[str, Any]], Mapping[str, Any]]

    @classmethod
    def of(cls, estimator: Any) -> Kind:
        title = type(estimator).__name__
        return cls(
            " ".join(_classes(estimator)), lambda of, setting: setting if of == title else {}
        )


def _classes(estimator: Any) -> Iterator[str]:
    """Down to the model itself, since two pipelines may have nothing else in common."""
    while hasattr(estimator, "get_params"):
        yield type(estimator).__name__
        own = estimator.get_params(deep=False)
        inner = own.get("estimator", own.get("regressor"))
        estimator = own["steps"][-1][1] if isinstance(own.get("steps"), list) else inner


@dataclass(frozen=True)
class Memory:
    """What a warm start carries from one fit to the next, as plain data.

    Attributes:
        kind: The name of the last fit's kind of estimator; `None` if it is not known.
        searches: By kind, the newest first.
    """

    kind: str | None = None
    searches: dict[str, list[Earlier]] = field(default_factory=dict)

    def of_kind(self, kind: str) -> list[Earlier]:
        return self.searches.get(kind, [])

    def adding(self, kind: str, newer: Iterable[Earlier]) -> Memory:
        """The others stay, so that a fit with a mistaken space or estimator loses nothing."""
        named: dict[str, Earlier] = {}
        for search in chain(newer, self.of_kind(kind)):
            named.setdefault(search["name"], search)
        return Memory(self.kind, self.searches | {kind: list(named.values())[:_MOST_SEARCHES]})

    def before_fit(self, kind: str, last: Study | None) -> Memory:
        """With the study of the `last` fit."""
        found = _condensed(last.study_name, last.get_trials(deepcopy=False)) if last else []
        return Memory(kind, self.adding(self.kind or kind, found).searches)


def choose_sources(
    study: Study,
    storage: BaseStorage | None,
    kind: Kind,
    remembered: Iterable[Earlier],
    is_clone: bool,
    encode: Callable[[Source], Source | None],
) -> list[tuple[Earlier, Source]]:
    """The latest searches that share a parameter with this one, the oldest first, and encoded.

    A stored study keeps a copy of those that it began with, since they may grow or be deleted.
    """
    if storage is None:
        return _latest(remembered, study.study_name, encode)
    if is_clone:
        warnings.warn(
            "A clone does not learn from the searches in storage, since in a cross-validation "
            "they have seen its test rows. To learn from them, fit the search itself.",
            stacklevel=2,
        )
    attrs = study.user_attrs
    if _SOURCES_ATTR in attrs:
        check_format(attrs[_SOURCES_ATTR], _FORMAT)
        kept = (attrs[f"{_SOURCES_ATTR}.{n}"] for n in range(attrs[_SOURCES_ATTR]["count"])[::-1])
        chosen = _latest(kept, study.study_name, encode)
    else:
        stored = () if is_clone else _stored_searches(storage, kind)
        chosen = _latest(chain(remembered, stored), study.study_name, encode)
        for place, (search, _) in enumerate(chosen):
            study.set_user_attr(f"{_SOURCES_ATTR}.{place}", search)
        study.set_user_attr(_SOURCES_ATTR, {"format": _FORMAT, "count": len(chosen)})
        if not (chosen or is_clone):
            announce("There is no earlier search of this model and its parameters to learn from.")
    if chosen:
        announce(f"Learning from {len(chosen)} earlier search{'es' * (len(chosen) > 1)}.")
    return chosen


def _latest(
    newest_first: Iterable[Earlier], own_name: str, encode: Callable[[Source], Source | None]
) -> list[tuple[Earlier, Source]]:
    chosen: dict[str, tuple[Earlier, Source]] = {}
    for search in newest_first:
        name, scores = search["name"], np.array(search["scores"])
        if name == own_name or name in chosen:
            continue
        if source := encode(Source(name, search["settings"], scores, frozenset(), True)):
            chosen[name] = search, source
        if len(chosen) == _MOST_SEARCHES:
            break
    return list(chosen.values())[::-1]


def _stored_searches(storage: BaseStorage, kind: Kind) -> Iterator[Earlier]:
    """The newest first."""
    for study in reversed(storage.get_all_studies()):
        name, found = study.study_name, _STORED_NAME.fullmatch(study.study_name)
        if found and study.user_attrs.get(KIND_ATTR, kind.name) == kind.name:
            yield from _condensed(name, stored_trials(storage, name), partial(kind.read, found[1]))


def _condensed(
    name: str, trials: Iterable[FrozenTrial], read: Callable[[Any], Mapping[str, Any]] = dict
) -> list[Earlier]:
    """What a sampler keeps of a search's `trials`; nothing if none has a score."""
    rows = [
        {"state": trial.state, "values": trial.values, "params": setting}
        for trial in filter(has_outcome, trials)
        if (setting := dict(read(trial.user_attrs.get(CANDIDATE_ATTR, trial.params))))
    ]
    (source,) = Priors.of(None, rebuilt_study(name, ["maximize"], rows)).sources
    kept = {"name": name, "settings": source.params, "scores": source.scores.tolist()}
    return [kept] if source.params else []
