"""Finds the stored study that a search may go on with, or else names a new one."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial

from optuna_de._support.identity import digest
from optuna_de._support.recheck import MODEL_RTOL, Finding, Probe, announce, covering, recheck
from optuna_de._support.wording import counted
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.search.candidate import Candidate, FoldResult, has_outcome, scores_of, stored_trials
from optuna_de.search.space import SearchSpace
from optuna_de.study.metadata import read_metadata

SEARCH_ATTR = "optuna_de.search"
_FORMAT = 1
_MOST_PROBES = 8
_BAD_LUCK = re.compile(r"(?i)memory|errno|timeout|timed out|connection")
# Releases 0.1 and 0.2 named a study by a hash of bytecode and pickles, which we cannot repeat.
_OLD_NAME = re.compile(r"(.+)-(?:[0-9a-f]{12}|[0-9a-f]{16})")
_SMALLEST_DRAWN_SEED = 2**16  # all but one in 30,000 unseeded searches drew a larger one


@dataclass(frozen=True)
class Search:
    """What a stored study must agree with.

    Attributes:
        title: The start of its name.
        parts: All that it depends on, under the names that the user knows.
        fit: Scores a candidate on one fold.
    """

    title: str
    parts: Mapping[str, Any]
    space: SearchSpace
    folds: int
    refit: object
    fit: Callable[[Candidate, int], FoldResult]

    def description(self) -> dict[str, Any]:
        """What a study keeps as its `SEARCH_ATTR`."""
        return {"format": _FORMAT, "parts": {k: digest(part) for k, part in self.parts.items()}}


@dataclass(eq=False)
class _Stored:
    """A study that may be this search's. If it `is_old`, release 0.1 or 0.2 stored it."""

    search: Search
    name: str
    trials: list[FrozenTrial]
    is_old: bool

    @cached_property
    def candidates(self) -> list[Candidate]:
        """Those that have a score on some fold."""
        order, found = list(range(self.search.folds)), []
        for trial in self.trials:
            candidate = Candidate.stored(trial, {}, order)
            if candidate.fits or not math.isnan(candidate.value):
                candidate.params = self.search.space.decode(trial.params)
                found.append(candidate)
        return found


def study_to_use(search: Search, description: dict[str, Any], storage: BaseStorage) -> str:
    """The name of the newest study of this search whose scores still hold, or else a new one."""
    studies = {study.study_name: study.user_attrs for study in storage.get_all_studies()}
    described = {
        name: attrs[SEARCH_ATTR] for name, attrs in studies.items() if SEARCH_ATTR in attrs
    }
    stem = f"{search.title}-{digest(description)[:20]}"
    own = [
        _Stored(search, name, stored_trials(storage, name), is_old=False)
        for name in studies
        if name.startswith(stem) or described.get(name) == description
    ]
    old = [
        found for name in studies if name not in described and (found := _OLD_NAME.fullmatch(name))
    ]
    titled = (found[0] for found in old if found[1] == search.title)
    loaded = (_Stored(search, name, stored_trials(storage, name), is_old=True) for name in titled)
    fitting = list(filter(_may_have_made, loaded))
    # One without a score passes any check, and must not hide a study that an error interrupted.
    scored = fitting + [stored for stored in own if stored.candidates]
    empty = [stored.name for stored in own if not stored.candidates]
    is_steady = False
    for stored in reversed(scored):
        finding, fits = _checked(stored, is_steady)
        # Nothing but its scores tells one old study from another.
        if finding == "same" or (finding == "noisy" and (not stored.is_old or len(fitting) == 1)):
            announce(_resuming(stored, finding, fits))
            return stored.name
        is_steady |= finding == "changed"
    others = [described[name] for name in described if name not in empty]
    if scored or others or old:
        announce(_starting_anew(description, others, bool(scored)))
    if empty:
        return empty[-1]
    names = (f"{stem}-{number}" if number > 1 else stem for number in range(1, len(studies) + 2))
    return next(name for name in names if name not in studies)


def _resuming(stored: _Stored, finding: Finding, fits: int) -> str:
    how = f"checked by doing {counted(fits, 'fit')} again"
    if finding == "noisy":
        how = "unchecked, as its scores are noisy"
        if stored.is_old:
            how += " and an earlier release stored it: if the data is new, use a new storage"
    candidates = counted(sum(map(has_outcome, stored.trials)), "candidate")
    return f"Reused {candidates} of the stored search {stored.name}, {how}."


def _starting_anew(description: Any, others: list[Any], has_failed_check: bool) -> str:
    parts = description["parts"]
    stored = [other["parts"] for other in others[::-1]]
    gaps = [[k for k in parts | other if other.get(k) != parts.get(k)] for other in stored]
    if has_failed_check:
        reason = "the stored one's fits now give other scores, so its code or its data differs"
    elif gaps:
        nearest: list[str] = min(gaps, key=len)
        reason = f"the nearest stored one differs in {', '.join(nearest)}"
    else:
        reason = "those that an earlier release stored differ in their estimator, space or settings"
    return f"Starting a new search, since {reason}. What is stored is kept."


def _checked(stored: _Stored, is_steady: bool) -> tuple[Finding, int]:
    """Does a fit again of the first candidate, the best, and others. It also says how many."""
    search, candidates = stored.search, stored.candidates
    sound = [c for c in candidates if not c.has_failed] or candidates
    # An edit may have mended a failure. One by bad luck is no reason to give up the good fits.
    failed = [c for c in candidates if c.has_failed and not _BAD_LUCK.search(c.error())][:1]
    values = np.fmax([c.value for c in sound], -math.inf)
    numbered = {trial.number: trial for trial in stored.trials}
    branches = {place: _branches(numbered[c.number]) for place, c in enumerate(sound)}
    varied = [sound[place] for place in covering([0, int(np.argmax(values))], branches)]
    spread = np.linspace(0, len(sound) - 1, _MOST_PROBES, dtype=int)[::-1]
    chosen = [*varied[:2], *failed, *varied[2:], *(sound[place] for place in spread)]
    if not chosen[0].fits:  # release 0.1 kept only a candidate's mean
        probes = [_probe_of_mean(search, candidate) for candidate in dict.fromkeys(chosen[:2])]
        return recheck(probes, 2, MODEL_RTOL, patience=0), len(probes) * search.folds
    fits = ((c, _fold_to_check(c, turn)) for turn, c in enumerate(chosen) if c.fits)
    probes = [_probe(search, *fit) for fit in dict.fromkeys(fits)][:_MOST_PROBES]
    total, margin = sum(len(c.fits) for c in candidates), 10
    count = max(total // 30, min(len(varied), total // 10), 2) + len(failed)
    if stored.is_old:  # it has no digest of its data, so its scores must tell more
        count, margin = _MOST_PROBES, 3
    finding = recheck(probes, count, MODEL_RTOL, margin, _MOST_PROBES, is_steady=is_steady)
    return finding, len(probes[:count])


def _branches(trial: FrozenTrial) -> set[Hashable]:
    kinds = trial.distributions
    return {
        (k, v) for k, v in trial.params.items() if isinstance(kinds[k], CategoricalDistribution)
    }


def _fold_to_check(candidate: Candidate, turn: int) -> int:
    folds = [fold for fold, fit in candidate.fits.items() if fit["fit_error"]]
    return min(folds) if folds else sorted(candidate.fits)[turn % len(candidate.fits)]


def _probe(search: Search, candidate: Candidate, fold: int) -> Probe:
    stored = _scores(candidate.fits[fold])

    def measure() -> list[float]:
        fresh = _scores(search.fit(candidate, fold))
        return [fresh[name] for name in stored] if fresh.keys() == stored.keys() else []

    return Probe(list(stored.values()), measure)


def _scores(fit: FoldResult) -> dict[tuple[str, str], float]:
    return {("", "error"): math.nan} if fit["fit_error"] else scores_of(fit)


def _probe_of_mean(search: Search, candidate: Candidate) -> Probe:
    def measure() -> float:
        scores = map(partial(search.fit, candidate), range(search.folds))
        return float(np.mean([fit["test_scores"] for fit in scores]))

    return Probe(candidate.value, measure)


def _may_have_made(old: _Stored) -> bool:
    """Whether all that an old study shows of its settings agrees with the search."""
    search = old.search
    if not all(map(search.space.holds, old.trials)):
        return False
    for candidate in old.candidates:
        if candidate.fits and max(candidate.fits) >= search.folds:
            return False
        if candidate.fits and candidate.stopped_by is None and not math.isnan(candidate.value):
            scores = candidate.scores(search.refit)
            if len(scores) < search.folds or not math.isclose(scores.mean(), candidate.value):
                return False  # it had fewer folds, or another metric guided it
    return bool(old.candidates) and ("algorithm" not in search.parts or _was_sampled_alike(old))


def _was_sampled_alike(old: _Stored) -> bool:
    parts, trials = old.search.parts, old.trials
    all_metadata = filter(None, map(read_metadata, trials))
    plan = next((metadata.plan for metadata in all_metadata if metadata.plan), {})
    has_stopped = any(candidate.stopped_by is not None for candidate in old.candidates)
    began_with_own = "fixed_params" in trials[0].system_attrs  # as races and cost-aware ones do
    if has_stopped > parts["race"] or parts["race"] > (has_stopped or began_with_own):
        return False
    ours = {name: getattr(kind, "__name__", "") for name, kind in SAMPLERS.items()}
    if not plan:  # another library's sampler, or too few trials for ours to have spoken
        return len(trials) == 1 or parts["algorithm"] not in (*ours, *ours.values())
    if parts["algorithm"] != plan["algorithm"]:  # a sampler object may have a seed of its own
        return bool(parts["algorithm"] == ours.get(plan["algorithm"]))
    seed = parts["random_state"]
    return bool(plan["seed"] >= _SMALLEST_DRAWN_SEED if seed is None else plan["seed"] == seed)
