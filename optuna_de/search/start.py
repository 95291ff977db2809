"""How a search starts: from guesses, from earlier searches, or from the estimator's settings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any, TypedDict, TypeGuard

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.samplers import BaseSampler, RandomSampler
from sklearn.utils import check_random_state

from optuna_de.samplers.sampler import (
    EvolutionSampler,
    plan_of,
    priors_of,
    seeded_copy,
    with_priors,
)
from optuna_de.samplers.tuning.priors import Priors
from optuna_de.samplers.variants import sampler_for_budget
from optuna_de.search.candidates import Opening
from optuna_de.search.encoding import Encoder
from optuna_de.search.space import SearchSpace
from optuna_de.study.quiet import quiet_study

_ANY_NUMBER = FloatDistribution(-1e308, 1e308)


class Source(TypedDict):
    """An earlier search, as JSON data. Only the order of its `scores` counts; lower is better."""

    name: str
    settings: list[dict[str, Any]]
    scores: list[float]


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
    """Checks the space, the sampler and the prior of a `DESearchCV`, and encodes what is known.

    Args:
        starts: The settings to try first, in place of the estimator's own.

    Attributes:
        untuned: The estimator's own settings, encoded, and the parameters that had to move.
    """

    def __init__(self, search: Any, X: Any, starts: Sequence[Mapping[str, Any]]) -> None:
        self.space = SearchSpace(search.param_distributions)
        self._budget = int(min(search.n_trials, self.space.size()))
        self._search, self._encoder = search, Encoder(self.space, search.estimator, X)
        self._sampler = sampler = _sampler(search, self._budget)
        self.untuned = self._encoder.nearest_to(search.estimator.get_params())
        self._starts = [self._encoder.nearest_to(setting)[0] for setting in starts]

        own = priors_of(sampler) if _takes_priors(sampler) else Priors()
        given = Priors.of(search.prior, None) + own
        self._guesses = list(filter(None, map(self._guess, given.guesses)))
        self._studies = [self._study(each.name, each.params, each.scores) for each in given.sources]
        if useless := [study.study_name for study in self._studies if not study.get_trials(False)]:
            warnings.warn(
                "These source studies have no scored trial that shares a parameter with "
                f"param_distributions, and are ignored: {', '.join(map(repr, useless)):.300}.",
                stacklevel=2,
            )

    def can_use(self, source: Source) -> bool:
        return any(self._encoder.encode(setting).nearest for setting in source["settings"])

    def opening(self, sources: Sequence[Source]) -> Opening:
        """With these earlier searches, the newest first.

        The defaults are tried on the branches of which nothing is known. Another library's sampler
        can only try the guesses.
        """
        search, space, sampler, guesses = self._search, self.space, self._sampler, self._guesses
        studies = self._studies + [self._study(**source) for source in sources[::-1]]
        studies = [study for study in studies if study.get_trials(False)]
        known = [*guesses, *(t.params for study in studies for t in study.get_trials(False))]
        covered = set(map(space.branch_of, known))
        defaults = self._starts or [self.untuned[0]]
        defaults = [each for each in defaults if each and space.branch_of(each) not in covered]
        # A sampler that the user has set up keeps its own start, unless time is short, or
        # earlier searches would keep it from the models that they lack.
        is_short = search.race or search.cost_aware
        lacks_models = self._starts and sources
        if isinstance(search.algorithm, BaseSampler) and not (is_short or lacks_models):
            defaults = []
        if not _takes_priors(sampler):
            return Opening(space, self._budget, sampler, [*guesses, *defaults], is_guided=False)
        if is_short or known:
            guesses, defaults = [*guesses, *map(space.varying, defaults)], []
        priors = Priors.of(prior=guesses, source_studies=studies)
        return Opening(space, self._budget, with_priors(sampler, priors), defaults, bool(priors))

    def _study(
        self, name: str, settings: Iterable[Mapping[str, Any]], scores: Iterable[float]
    ) -> optuna.Study:
        """Encoded. It lacks the trials that made a choice which the space lacks, unless all did."""
        encoded = zip(map(self._encoder.encode, settings), scores, strict=True)
        usable = [(encoding, score) for encoding, score in encoded if encoding.nearest]
        fewest = min((len(encoding.lacking) for encoding, _ in usable), default=0)
        study = quiet_study(RandomSampler(), "minimize", name=name)
        for (params, inexact, lacking), score in usable:
            if len(lacking) > fewest:
                continue
            own: dict[str, Any] = self.space.distributions(params)
            for key in inexact:  # just off a valid code, a sampler takes a score as less sure
                params[key] += (params[key] - own[key].low or -1) * 1e-6
            kinds = {key: _widened(own[key]) for key in params}
            study.add_trial(optuna.create_trial(params=params, distributions=kinds, value=score))
        return study

    def _guess(self, guess: Mapping[str, Any]) -> dict[str, Any]:
        """Warns here, since the sampler knows only the encoded names and values."""
        (nearest, inexact, lacking), names = self._encoder.encode(guess), self.space.names()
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


def _widened(kind: BaseDistribution) -> BaseDistribution:
    return kind if isinstance(kind, CategoricalDistribution) else _ANY_NUMBER


def _takes_priors(sampler: BaseSampler) -> TypeGuard[EvolutionSampler]:
    return (plan := plan_of(sampler)) is not None and plan.is_tuning


def _sampler(search: Any, budget: int) -> BaseSampler:
    given = search.random_state
    seed = int(
        given if isinstance(given, Integral) else check_random_state(given).randint(2**31 - 1)
    )
    sampler = search.algorithm
    if not isinstance(sampler, BaseSampler):
        sampler = sampler_for_budget(sampler, seed, budget)
    if search.warm_start and not _takes_priors(sampler):
        raise ValueError(
            'warm_start=True needs one of our samplers with preset="tuning": leave out '
            "algorithm, or give it as a name."
        )
    return seeded_copy(sampler, seed, search.cost_aware)
