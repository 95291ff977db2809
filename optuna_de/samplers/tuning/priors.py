"""What is known before a study begins: the user's guesses, and earlier studies, as plain data."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from optuna import Study
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial
from scipy.special import ndtri

from optuna_de.core.arrays import Floats
from optuna_de.study.outcomes import outcome, signs_of
from optuna_de.study.space import stable_hash

Guess: TypeAlias = Mapping[str, Any]
Prior: TypeAlias = Guess | Iterable[Guess]
SourceStudies: TypeAlias = Study | Iterable[Study]

# Of a longer source: its best trials, its first, which span the space, and a sample by rank.
_BEST, _FIRST, _KEPT = 20, 20, 80


class Source(NamedTuple):
    """One objective of an earlier study.

    Attributes:
        params: Of its trials, from the best to the worst.
        scores: Their normal scores, in which no direction, unit or offset is left.
        labels: The parameters that were categorical.
        is_main: Whether it is the study's first objective.
    """

    name: str
    params: list[dict[str, Any]]
    scores: Floats
    labels: frozenset[str]
    is_main: bool

    @property
    def best(self) -> dict[str, Any]:
        """The best trial's values, and for each other parameter that of the best trial with it."""
        return {name: value for params in self.params[::-1] for name, value in params.items()}


@dataclass(frozen=True)
class Priors:
    """A sampler's `prior` and `source_studies`. It holds no storage."""

    guesses: tuple[dict[str, Any], ...] = ()
    sources: tuple[Source, ...] = ()

    @classmethod
    def of(cls, prior: Prior | None, source_studies: SourceStudies | None) -> Priors:
        guesses = _listed(prior, Mapping, "prior must be a dict of parameters, or a list of them")
        if odd := [name for guess in guesses for name in guess if not isinstance(name, str)]:
            raise TypeError(f"The keys of a prior are the names of parameters, not {odd[0]!r:.60}.")
        studies = _listed(
            source_studies,
            Study,
            "source_studies must be a list of studies, from optuna.load_study or tracked_studies",
        )
        sources = tuple(source for study in studies for source in _sources_in(study))
        return cls(tuple(dict(guess) for guess in guesses if guess), sources)

    def __bool__(self) -> bool:
        return bool(self.guesses or self.sources)

    def __add__(self, other: Priors) -> Priors:
        return Priors(self.guesses + other.guesses, self.sources + other.sources)

    def described(self) -> dict[str, Any]:
        """In words, as a `Plan` takes them."""
        return {
            "prior": [spelt(guess) for guess in self.guesses] or None,
            "source_studies": [source.name for source in self.sources] or None,
        }

    def starts(self) -> dict[int, Guess]:
        """The settings to try first, by a key that lasts: the guesses, then the sources' best."""
        starts: dict[int, Guess] = {}
        for start in filter(None, [*self.guesses, _consensus(self.sources)]):
            key = stable_hash(spelt(start))
            while key in starts:  # objects of one class are spelt alike
                key += 1
            starts[key] = start
        return starts


def spelt(guess: Guess) -> str:
    return ", ".join(f"{name}={_text(guess[name])}" for name in sorted(guess))


def _text(value: Any) -> str:
    """The same in every process, where an object's repr may hold its address."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Real | str | None):
        return repr(value)
    if isinstance(value, tuple | list):
        items = ", ".join(map(_text, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    return str(getattr(value, "__name__", type(value).__name__))


def _listed(given: Any, kind: type, rule: str) -> list[Any]:
    if given is None:
        return []
    items = list(given) if isinstance(given, Iterable) else [given]
    if isinstance(given, kind | str):
        items = [given]
    for item in items:
        if not isinstance(item, kind):
            raise TypeError(f"{rule}, not {item!r:.60}.")
    return items


def _sources_in(study: Study) -> Iterable[Source]:
    trials = [t for t in study.get_trials(deepcopy=False) if t.state.is_finished() and t.params]
    for axis, sign in enumerate(signs_of(study).tolist()):
        name = f"{study.study_name}[{axis}]" if len(study.directions) > 1 else study.study_name
        outcomes = np.array([outcome(trial, sign, axis) for trial in trials]).reshape(-1, 3)
        yield _source(name, trials, outcomes, axis == 0)


def _source(name: str, trials: list[FrozenTrial], outcomes: Floats, is_main: bool) -> Source:
    """From a row of each trial's `Outcome`."""
    if not np.isfinite(outcomes[:, -1]).any():
        return Source(name, [], np.empty(0), frozenset(), is_main)
    order = np.lexsort(outcomes.T[::-1])
    if len(order) > _KEPT:
        is_kept = (np.arange(len(order)) < _BEST) | (order < _FIRST)
        others = np.flatnonzero(~is_kept)
        is_kept[others[np.linspace(0, len(others) - 1, _KEPT - is_kept.sum(), dtype=int)]] = True
        order = order[is_kept]
    _, levels, ties = np.unique(outcomes[order], axis=0, return_inverse=True, return_counts=True)
    scores = ndtri((ties.cumsum() - ties / 2) / len(order))[levels.ravel()]
    kept = [trials[row] for row in order]
    kinds = {name: kind for trial in kept for name, kind in trial.distributions.items()}
    labels = frozenset(n for n, kind in kinds.items() if isinstance(kind, CategoricalDistribution))
    return Source(name, [dict(trial.params) for trial in kept], scores, labels, is_main)


def _consensus(sources: Iterable[Source]) -> dict[str, Any]:
    """For each parameter the median of the sources' best values, or their commonest choice."""
    bests = [source.best for source in sources if source.is_main]
    labels = frozenset().union(*(source.labels for source in sources))
    values = {name: [best[name] for best in bests if name in best] for name in set().union(*bests)}
    return {
        name: max(each, key=each.count) if name in labels else statistics.median_low(each)
        for name, each in values.items()
    }
