"""Finds the stored study that a search may go on with, or else names a new one."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial

from optuna_de.identity import digest
from optuna_de.recheck import MODEL_RTOL, Finding, Probe, announce, counted, covering, recheck
from optuna_de.samplers.metadata import read_metadata
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.search.candidate import Candidate, FoldResult, has_outcome
from optuna_de.search.space import SearchSpace

SEARCH_ATTR = "optuna_de.search"
_FORMAT = 1
_MOST_PROBES = 8
_BAD_LUCK = re.compile(r"(?i)memory|errno|timeout|timed out|connection")
_OLD_NAME = re.compile(r"(.+)-(?:[0-9a-f]{12}|[0-9a-f]{16})")  # in releases 0.1 and 0.2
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


def study_to_use(search: Search, description: dict[str, Any], storage: BaseStorage) -> str:
    """The name of the newest study of this search whose scores still hold, or else a new one."""
    studies = {study.study_name: study.user_attrs for study in storage.get_all_studies()}
    stem = f"{search.title}-{digest(description)[:20]}"
    own = [
        name
        for name, attrs in studies.items()
        if name.startswith(stem) or attrs.get(SEARCH_ATTR) == description
    ]
    old = [name for name, attrs in studies.items() if SEARCH_ATTR not in attrs and _old_title(name)]
    fitting = [
        name
        for name in old
        if _old_title(name) == search.title and _may_have_made(search, _trials(storage, name))
    ]
    # One without a score passes any check, and must not hide a study that an error interrupted.
    empty = [name for name in own if not _candidates(search, _trials(storage, name))]
    scored = fitting + [name for name in own if name not in empty]
    is_steady = False
    for name in reversed(scored):
        trials = _trials(storage, name)
        finding, fits = _checked(search, trials, name in fitting, is_steady)
        # Nothing but its scores tells one old study from another.
        if finding == "same" or (finding == "noisy" and (name in own or fitting == [name])):
            settled = sum(map(has_outcome, trials))
            announce(_resuming(name, settled, finding, fits, name in fitting))
            return name
        is_steady |= finding == "changed"
    others = (attrs for name, attrs in studies.items() if name not in empty)
    described = [attrs[SEARCH_ATTR] for attrs in others if SEARCH_ATTR in attrs]
    if scored or described or old:
        announce(_starting_anew(description, described, bool(scored)))
    if empty:
        return empty[-1]
    names = (f"{stem}-{number}" if number > 1 else stem for number in range(1, len(studies) + 2))
    return next(name for name in names if name not in studies)


def _trials(storage: BaseStorage, name: str) -> list[FrozenTrial]:
    return storage.get_all_trials(storage.get_study_id_from_name(name), deepcopy=False)


def _resuming(name: str, candidates: int, finding: Finding, fits: int, is_old: bool) -> str:
    how = f"checked by doing {counted(fits, 'fit')} again"
    if finding == "noisy":
        how = "unchecked, as its scores are noisy"
        how += " and an earlier release stored it: if the data is new, use a new storage" * is_old
    return f"Reused {counted(candidates, 'candidate')} of the stored search {name}, {how}."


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


def _candidates(search: Search, trials: list[FrozenTrial]) -> list[Candidate]:
    """Those that have a score on some fold."""
    order = list(range(search.folds))
    stored = [Candidate.stored(trial, {}, order) for trial in trials]
    scored = [c for c in stored if c.fits or (c.trial and c.trial.value is not None)]
    answers = {trial.number: trial.params for trial in trials}
    for candidate in scored:
        candidate.params = search.space.candidate(answers[candidate.number])
    return scored


def _checked(
    search: Search, trials: list[FrozenTrial], is_old: bool, is_steady: bool
) -> tuple[Finding, int]:
    """Does a fit again of the first candidate, the best, and others. It also says how many."""
    candidates = _candidates(search, trials)
    sound = [c for c in candidates if not any(fit["fit_error"] for fit in c.fits.values())]
    is_sound = set(sound)
    # An edit may have mended a failure. One by bad luck is no reason to give up the good fits.
    failed = [c for c in candidates if c not in is_sound and not _BAD_LUCK.search(c.error())][:1]
    sound = sound or candidates
    values = [c.trial.value if c.trial and c.trial.value is not None else -math.inf for c in sound]
    numbered = {trial.number: trial for trial in trials}
    branches = {place: _branches(numbered[c.number]) for place, c in enumerate(sound)}
    varied = [sound[place] for place in covering([0, int(np.argmax(values))], branches)]
    spread = np.linspace(0, len(sound) - 1, _MOST_PROBES, dtype=int)[::-1]
    chosen = [*varied[:2], *failed, *varied[2:], *(sound[place] for place in spread)]
    if not chosen[0].fits:  # release 0.1 kept only a candidate's mean
        probes = [_probe_of_mean(search, candidate) for candidate in dict.fromkeys(chosen[:2])]
        return recheck(probes, 2, MODEL_RTOL, patience=0), len(probes) * search.folds
    fits = ((c, _fold_to_check(c, turn)) for turn, c in enumerate(chosen) if c.fits)
    probes = [_probe(search, *fit) for fit in dict.fromkeys(fits)][:_MOST_PROBES]
    stored, margin = sum(len(c.fits) for c in candidates), 10
    count = max(stored // 30, min(len(varied), stored // 10), 2) + len(failed)
    if is_old:  # it has no digest of its data, so its scores must tell more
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
    if fit["fit_error"]:
        return {("", "error"): math.nan}
    sides = {side: fit[side] for side in ("test_scores", "train_scores") if side in fit}
    named = {side: s if isinstance(s, dict) else {"": s} for side, s in sides.items()}
    return {(side, name): score for side in named for name, score in named[side].items()}


def _probe_of_mean(search: Search, candidate: Candidate) -> Probe:
    def measure() -> float:
        scores = map(partial(search.fit, candidate), range(search.folds))
        return float(np.mean([fit["test_scores"] for fit in scores]))

    return Probe(candidate.trial.values if candidate.trial else [], measure)


def _old_title(name: str) -> str | None:
    """Those releases named a study by a hash of bytecode and pickles, which we cannot repeat."""
    return match[1] if (match := _OLD_NAME.fullmatch(name)) else None


def _may_have_made(search: Search, trials: list[FrozenTrial]) -> bool:
    """Whether all that an old study shows of its settings agrees with the search."""
    if not all(search.space.has_asked(trial) for trial in trials):
        return False
    candidates = _candidates(search, trials)
    for candidate in candidates:
        trial, fits = candidate.trial, candidate.fits
        if fits and max(fits) >= search.folds:
            return False
        if fits and trial and trial.value is not None and candidate.stopped_by is None:
            scores = candidate.scores(search.refit)
            if len(scores) < search.folds or not math.isclose(scores.mean(), trial.value):
                return False  # it had fewer folds, or another metric guided it
    is_known = "algorithm" not in search.parts
    return bool(candidates) and (is_known or _was_sampled_alike(search.parts, trials, candidates))


def _was_sampled_alike(
    parts: Mapping[str, Any], trials: list[FrozenTrial], candidates: list[Candidate]
) -> bool:
    all_metadata = filter(None, map(read_metadata, trials))
    plan = next((metadata.plan for metadata in all_metadata if metadata.plan), {})
    has_stopped = any(candidate.stopped_by is not None for candidate in candidates)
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
