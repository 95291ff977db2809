"""How a search starts: from guesses, from earlier searches, or from the estimator's settings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple, TypedDict, TypeGuard

import optuna
from optuna.samplers import BaseSampler, RandomSampler

from optuna_de.samplers.sampler import EvolutionSampler, plan_of, priors_of, with_priors
from optuna_de.samplers.tuning.priors import Prior, Priors
from optuna_de.search.own_settings import with_defaults, xgboost_defaults
from optuna_de.search.space import Encoding, SearchSpace
from optuna_de.study.quiet import quiet_study


class Source(TypedDict):
    """An earlier search, as JSON data. Only the order of its `scores` counts; lower is better."""

    name: str
    settings: list[dict[str, Any]]
    scores: list[float]


class Opening(NamedTuple):
    """A sampler, the encoded settings to try before it is asked, and whether it has a prior."""

    sampler: BaseSampler
    first: list[dict[str, Any]]
    is_guided: bool


def takes_priors(sampler: BaseSampler) -> TypeGuard[EvolutionSampler]:
    return (plan := plan_of(sampler)) is not None and plan.is_tuning


def kind_of(estimator: Any) -> str:
    """Its classes down to the model itself, since two pipelines may share nothing else."""
    if isinstance(estimator, type):
        return estimator.__name__
    if not hasattr(estimator, "get_params"):
        return ""
    own = estimator.get_params(deep=False)
    inner = own.get("estimator", own.get("regressor"))
    inner = own["steps"][-1][1] if isinstance(own.get("steps"), list) else inner
    return f"{type(estimator).__name__} {kind_of(inner)}".strip()


class Start:
    """Encodes what is known of an estimator for one space, and hands it to the sampler.

    Attributes:
        untuned: The estimator's own settings, encoded.
        moved: The parameters for which the space lacks that value.
    """

    def __init__(
        self, space: SearchSpace, estimator: Any, X: Any, sampler: BaseSampler, prior: Prior | None
    ) -> None:
        self._space, self._X, self._sampler = space, X, sampler
        self._defaults = xgboost_defaults(estimator)
        own = with_defaults(estimator.get_params(), self._defaults)
        self.untuned = space.nearest_to(own, X)
        self.moved = space.moved(self.untuned, own, X) if self.untuned else []

        given = Priors.of(prior, None) + (priors_of(sampler) if takes_priors(sampler) else Priors())
        self._guesses = list(filter(None, map(self._guess, given.guesses)))
        self._sources = [
            Source(name=each.name, settings=each.params, scores=each.scores.tolist())
            for each in given.sources
        ]
        if useless := [each["name"] for each in self._sources if not self.can_use(each)]:
            warnings.warn(
                "These source studies have no scored trial that shares a parameter with "
                f"param_distributions, and are ignored: {', '.join(map(repr, useless)):.300}.",
                stacklevel=2,
            )

    def can_use(self, source: Source) -> bool:
        return any(self._encode(setting).nearest for setting in source["settings"])

    def opening(
        self, sources: Iterable[Source], defaults: Sequence[dict[str, Any]], as_prior: bool
    ) -> Opening:
        """With these further `sources`. Another library's sampler can only try the guesses.

        The encoded `defaults` are tried on those branches of which nothing is known.
        """
        space, sampler, guesses = self._space, self._sampler, self._guesses
        studies = [self._study(each) for each in [*self._sources, *sources] if self.can_use(each)]
        known = [*guesses, *(t.params for study in studies for t in study.get_trials(False))]
        covered = set(map(space.branch_of, known))
        defaults = [each for each in defaults if each and space.branch_of(each) not in covered]
        if not takes_priors(sampler):
            return Opening(sampler, [*guesses, *defaults], is_guided=False)
        if as_prior or known:
            guesses, defaults = [*guesses, *map(space.varying, defaults)], []
        priors = Priors.of(prior=guesses, source_studies=studies)
        return Opening(with_priors(sampler, priors), defaults, is_guided=bool(priors))

    def _encode(self, setting: Mapping[str, Any]) -> Encoding:
        return self._space.encode(with_defaults(setting, self._defaults), self._X)

    def _study(self, source: Source) -> optuna.Study:
        """Encoded. It lacks the trials that made a choice which the space lacks, unless all did."""
        encoded = zip(map(self._encode, source["settings"]), source["scores"], strict=True)
        usable = [(encoding, score) for encoding, score in encoded if encoding.nearest]
        fewest = min(len(encoding.lacking) for encoding, _ in usable)
        kept = [(e.nearest | e.inexact, score) for e, score in usable if len(e.lacking) == fewest]
        study = quiet_study(RandomSampler(), "minimize", name=source["name"])
        for params, score in kept:
            kinds = {key: self._space.unbounded(key) for key in params}
            study.add_trial(optuna.create_trial(params=params, distributions=kinds, value=score))
        return study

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
