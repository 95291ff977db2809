"""How a search starts: from guesses, from earlier searches, or from the estimator's settings."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, TypeGuard

from optuna import Study
from optuna.samplers import BaseSampler

from optuna_de.samplers.sampler import EvolutionSampler, plan_of, priors_of, with_priors
from optuna_de.samplers.tuning.priors import Prior, Priors, Source
from optuna_de.search.own_settings import with_defaults, xgboost_defaults
from optuna_de.search.space import Encoding, SearchSpace


def takes_knowledge(sampler: BaseSampler) -> TypeGuard[EvolutionSampler]:
    return (plan := plan_of(sampler)) is not None and plan.is_tuning


def knowledge_in(sampler: BaseSampler) -> Priors:
    return priors_of(sampler) if takes_knowledge(sampler) else Priors()


class Start:
    """Encodes what is known of an estimator for one space, and hands it to the sampler.

    Attributes:
        untuned: The estimator's own settings, encoded.
        moved: The parameters for which the space lacks that value.
    """

    def __init__(self, space: SearchSpace, estimator: Any, X: Any) -> None:
        self._space, self._X, self._defaults = space, X, xgboost_defaults(estimator)
        own = with_defaults(estimator.get_params(), self._defaults)
        self.untuned = space.nearest_to(own, X)
        self.moved = space.moved(self.untuned, own, X) if self.untuned else []

    def given(self, sampler: BaseSampler, prior: Prior | None) -> Priors:
        """The `prior`, and what the user gave the sampler."""
        known = Priors.of(prior, None) + knowledge_in(sampler)
        guesses = tuple(filter(None, map(self._guess, known.guesses)))
        sources = list(map(self.source, known.sources))
        if useless := [
            own.name for own, kept in zip(known.sources, sources, strict=True) if not kept
        ]:
            warnings.warn(
                "These source studies have no scored trial that shares a parameter with "
                f"param_distributions, and are ignored: {', '.join(map(repr, useless)):.300}.",
                stacklevel=2,
            )
        return Priors(guesses, tuple(filter(None, sources)))

    def source(self, source: Source) -> Source | None:
        """Without the trials that made a choice which the space lacks, unless all of them did."""
        found = {row: e for row, s in enumerate(source.params) if (e := self._encode(s)).nearest}
        if not found:
            return None
        fewest = min(len(each.lacking) for each in found.values())
        kept = {row: e.nearest | e.inexact for row, e in found.items() if len(e.lacking) == fewest}
        scores, labels = source.scores[list(kept)], self._space.categoricals()
        return source._replace(params=list(kept.values()), scores=scores, labels=labels)

    def apply(
        self, study: Study, known: Priors, defaults: Sequence[dict[str, Any]], as_prior: bool
    ) -> None:
        """Tells the study's sampler what is `known`. Another library's can only try the guesses.

        The encoded `defaults` are tried on those branches of which nothing is known.
        """
        space = self._space
        told = [*known.guesses, *(params for source in known.sources for params in source.params)]
        covered = set(map(space.branch_of, told))
        queue = [each for each in defaults if each and space.branch_of(each) not in covered]
        if not takes_knowledge(study.sampler):
            queue = [*known.guesses, *queue]
        else:
            if as_prior or known:
                known += Priors.of(map(space.varying, queue), None)
                queue = []
            study.sampler = with_priors(study.sampler, known)
        if not study.get_trials(deepcopy=False):
            for first in queue:
                study.enqueue_trial(first)

    def _encode(self, setting: Mapping[str, Any]) -> Encoding:
        return self._space.encode(with_defaults(setting, self._defaults), self._X)

    def _guess(self, guess: Mapping[str, Any]) -> dict[str, Any]:
        """Warns here, since the sampler knows only the encoded names and values."""
        (nearest, inexact, lacking), names = self._encode(guess), self._space.names()
        faults = []
        for name in guess:
            if name not in names.values() and name not in names:
                ends = [own for own in names.values() if own.endswith(f"__{name}")]
                close = ends[:1] or get_close_matches(name, list(names.values()), 1)
                hint = "".join(f" (did you mean {match!r}?)" for match in close)
                faults.append(f"names {name!r}{hint}, which param_distributions does not")
        faults += [f"has {k}={guess[k]!r:.40}, which is none of its choices" for k in lacking]
        faults += [
            f"has {name}={guess[name]!r:.40}, so the nearest value in the space is tried"
            for name in map(names.__getitem__, inexact)
        ]
        if faults:
            warnings.warn(f"The prior {'; and '.join(faults)}.", stacklevel=2)
        return nearest
