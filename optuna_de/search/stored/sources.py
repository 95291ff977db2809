"""The stored searches from which a warm start learns."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

from optuna import Study
from optuna.storages import BaseStorage

from optuna_de._support.wording import announce
from optuna_de.search.job import Job
from optuna_de.search.start import Source
from optuna_de.search.stored.store import check_format, stored_trials
from optuna_de.search.warm_start import Kind, first_few, source_of

KIND_ATTR = "optuna_de.estimator"
_SOURCES_ATTR = "optuna_de.sources"  # their number; each has an attribute of its own, oldest first
_FORMAT = 1
_STORED_NAME = re.compile(r"(.+?)-[0-9a-f]{12,20}(?:-\d+)?")


def choose_sources(
    study: Study, storage: BaseStorage, job: Job, kind: Kind, can_use: Callable[[Source], bool]
) -> list[Source]:
    """The latest searches that a stored `study` can use, the newest first.

    The study keeps a copy of those that it began with, since they may grow or be deleted.
    """
    if job.is_clone:
        warnings.warn(
            "A clone does not learn from the searches in storage, since in a cross-validation "
            "they have seen its test rows. To learn from them, fit the search itself.",
            stacklevel=2,
        )
    attrs = study.user_attrs
    if _SOURCES_ATTR in attrs:
        check_format(attrs[_SOURCES_ATTR], _FORMAT)
        chosen = [attrs[f"{_SOURCES_ATTR}.{n}"] for n in range(attrs[_SOURCES_ATTR]["count"])[::-1]]
    else:
        known = chain(job.remembered, () if job.is_clone else _stored_searches(storage, kind))
        chosen = first_few(s for s in known if s["name"] != study.study_name and can_use(s))
        for place, source in enumerate(chosen[::-1]):
            study.set_user_attr(f"{_SOURCES_ATTR}.{place}", source)
        study.set_user_attr(_SOURCES_ATTR, {"format": _FORMAT, "count": len(chosen)})
        if not (chosen or job.is_clone):
            announce("There is no earlier search of this model and its parameters to learn from.")
    if chosen:
        announce(f"Learning from {len(chosen)} earlier search{'es' * (len(chosen) > 1)}.")
    return chosen


def _stored_searches(storage: BaseStorage, kind: Kind) -> Iterator[Source]:
    """The newest first."""
    for study in reversed(storage.get_all_studies()):
        name, found = study.study_name, _STORED_NAME.fullmatch(study.study_name)
        if found and study.user_attrs.get(KIND_ATTR, kind.name) == kind.name:
            read = partial(kind.read, found[1])
            if source := source_of(name, stored_trials(storage, name), read):
                yield source
