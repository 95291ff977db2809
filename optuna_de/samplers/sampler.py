"""The one adapter between Optuna's sampler interface and every variant."""

from __future__ import annotations

import copy
import math
import secrets
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, ClassVar, Self, TypeAlias
from weakref import WeakKeyDictionary

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState

from optuna_de._support.pickling import split_state, versioned_state
from optuna_de.algorithms.base import Algorithm
from optuna_de.samplers import metadata, optuna_private
from optuna_de.samplers.knowledge import Knowledge, Source
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.proposer import Proposer
from optuna_de.samplers.space import stable_hash
from optuna_de.samplers.table import stated_cost
from optuna_de.samplers.tuning_preset import PresetParts

ConstraintsFunc: TypeAlias = Callable[[FrozenTrial], Sequence[float]]

_PICKLE_VERSION = 1
_OWN_ATTRIBUTES = frozenset(
    {"_plan", "_knowledge", "_constraints_func", "_entropy", "_has_warned", "_lock", "_proposers"}
)
_TUNING_SIZE = 10
_MOST_OBJECTIVES = 255  # that moocore can rank
_FEWEST_GENERATIONS = 3
_PLANNED = ("preset", "seed", "n_trials", "cost_aware", "n_startup_trials", "noisy")
_IN_PLACE_OF_TPE = {
    "multivariate": "parameters are always modelled together",
    "group": "conditional parameters are always modelled with their branch",
    "constant_liar": "running trials are always taken into account",
    "warn_independent_sampling": "no such warning is given",
    "n_ei_candidates": "some 400 children are ranked for each trial",
    "categorical_distance_func": "the order of numeric choices is learnt; give others as integers",
    **dict.fromkeys(
        ("consider_prior", "prior_weight", "consider_magic_clip", "consider_endpoints"),
        "it shapes TPE's densities, where we fit a Gaussian process that needs no setting",
    ),
    **dict.fromkeys(
        ("gamma", "weights"),
        "trials are not split into good and bad. To explore more, raise n_startup_trials",
    ),
}


class EvolutionSampler(BaseSampler):
    """The base of our samplers. The study is its only state; what it holds is a cache."""

    _variant: ClassVar[type[Algorithm[Any]]]
    _parts, _knowledge = PresetParts(), Knowledge()
    _constraints_func: ConstraintsFunc | None = None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # Not in `__init__`, whose signature would then have to take any keyword.
        foreign = [name for name in keywords if name in _IN_PLACE_OF_TPE]
        if foreign and cls.__init__.__module__.startswith("optuna_de."):
            advice = (f"Leave out {name}: {_IN_PLACE_OF_TPE[name]}." for name in foreign)
            raise TypeError(
                f"{cls.__name__} has not all of TPESampler's arguments. {' '.join(advice)}"
            )
        return super().__new__(cls)

    def __init__(self, arguments: Mapping[str, Any], variant: Algorithm[Any] | None = None) -> None:
        """Takes a subclass's `arguments` by name; a setting that is `None` gets its default."""
        if variant is None:
            names = [field.name for field in fields(self._variant)]
            chosen = {name: arguments[name] for name in names if arguments.get(name) is not None}
            variant = preset_variant(self._variant, chosen, arguments["preset"])
        self._knowledge = Knowledge.of(arguments["prior"], arguments["source_studies"])
        planned = {name: arguments[name] for name in _PLANNED} | self._knowledge.described()
        self._plan = Plan(variant, **planned)
        if (function := arguments["constraints_func"]) is not None:
            if not callable(function):
                raise TypeError(
                    f"constraints_func must be a function of a trial, not {function!r:.60}."
                )
            self._constraints_func = function
        self._entropy = secrets.randbits(64)
        self._has_warned = False
        self._reset_cache()

    def _reset_cache(self) -> None:
        self._lock = threading.RLock()
        self._proposers: WeakKeyDictionary[Study, Proposer] = WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        """Plain data by name, beside the variant and the user's own objects."""
        data = {
            "plan": vars(self._plan),
            "guesses": self._knowledge.guesses,
            "sources": [source._asdict() for source in self._knowledge.sources],
            "constraints_func": self._constraints_func,
            "entropy": self._entropy,
            "has_warned": self._has_warned,
        }
        return versioned_state(vars(self), _OWN_ATTRIBUTES, _PICKLE_VERSION, data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, data = split_state(self, state, _PICKLE_VERSION)
        vars(self).update(attributes)
        if data:
            sources = tuple(Source(**source) for source in data["sources"])
            self._plan, self._knowledge = Plan(**data["plan"]), Knowledge(data["guesses"], sources)
            self._constraints_func = data["constraints_func"]
            self._entropy, self._has_warned = data["entropy"], data["has_warned"]
        self._reset_cache()

    def __repr__(self) -> str:
        plan = self._plan
        given: dict[str, Any] = {
            "seed": plan.seed,
            "n_trials": plan.n_trials,
            "preset": plan.preset,
        }
        given |= {**plan.extras(), "constraints_func": self._constraints_func}
        arguments = ", ".join(self._spelt(given))
        return f"{type(self).__name__}({arguments})"

    def _spelt(self, given: dict[str, Any]) -> list[str]:
        settings = (given | self._plan.algorithm.settings()).items()
        return [f"{name}={value!r}" for name, value in settings if value is not None]

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        with self._using(study) as proposer:
            proposer.update(optuna_private.whole_study(study), trial.number)
            return dict(proposer.space.distributions)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        # The metadata is written under the lock, so that the next thread sees what is taken.
        with self._using(study) as proposer:
            made = proposer.propose(optuna_private.whole_study(study), trial, search_space)
            self._check_budget(proposer)
            optuna_private.set_system_attr(study, trial, metadata.KEY, made.to_json())
            params = proposer.params(made)
        return {name: value for name, value in params.items() if name in search_space}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        with self._using(study) as proposer:
            return proposer.independent(trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._plan.cost_aware and "cost" in trial.user_attrs and math.isnan(stated_cost(trial)):
            warnings.warn(
                f"Trial {trial.number} has the cost {trial.user_attrs['cost']!r:.40}, which is "
                'ignored. Set user_attrs["cost"] to a finite number of 0 or more.',
                stacklevel=2,
            )
        with self._lock:
            if proposer := self._proposers.get(optuna_private.whole_study(study)):
                proposer.breeder.forget(trial.number)
            is_whole = state == TrialState.COMPLETE
            faults = proposer.guide.new_faults(trial) if proposer and is_whole else []
        if self._constraints_func is not None and state != TrialState.FAIL:
            margins = _checked_margins(self._constraints_func(trial))
            optuna_private.set_constraints(study, trial, margins)
        if faults:
            warnings.warn(" ".join(faults), stacklevel=2)

    @contextmanager
    def _using(self, study: Study) -> Iterator[Proposer]:
        with self._lock:
            try:
                yield self._proposer(study)
            except BaseException:  # Ctrl-C can leave the cache half updated, so it is read anew
                self._proposers.pop(optuna_private.whole_study(study), None)
                raise

    def _proposer(self, study: Study) -> Proposer:
        study = optuna_private.whole_study(study)
        if study not in self._proposers:
            if len(study.directions) > _MOST_OBJECTIVES:
                raise ValueError(
                    f"The study has {len(study.directions)} objectives, and the most is "
                    f"{_MOST_OBJECTIVES}. Combine some, or make them constraints."
                )
            if self._plan.noisy and len(study.directions) > 1:
                raise ValueError("noisy=True needs a study with one objective: leave it out.")
            seed = self._plan.seed
            entropy = self._entropy ^ stable_hash(study.study_name) if seed is None else seed
            self._proposers[study] = Proposer(
                study, self._plan, entropy, self._knowledge, self._parts
            )
        return self._proposers[study]

    def _check_budget(self, proposer: Proposer) -> None:
        budget, size = self._plan.n_trials, proposer.breeder.evolution.size
        is_short = budget is not None and budget < _FEWEST_GENERATIONS * size
        if is_short and not (self._plan.is_tuning or self._has_warned):
            self._has_warned = True
            warnings.warn(
                f"n_trials={budget} is fewer than {_FEWEST_GENERATIONS} generations of {size}, so "
                "much of the search is random. Raise n_trials or lower population_size, or use "
                'preset="tuning".',
                stacklevel=2,
            )


def _checked_margins(returned: Any) -> list[float]:
    try:
        margins = [float(margin) for margin in returned]
    except (TypeError, ValueError):
        margins = [math.nan]
    if isinstance(returned, str | Mapping) or any(map(math.isnan, margins)):
        raise ValueError(
            f"constraints_func returned {returned!r:.60}. It must return a sequence of numbers "
            "without NaN, such as [size - limit]."
        )
    return margins


def preset_variant(
    kind: type[Algorithm[Any]], chosen: Mapping[str, Any], preset: str
) -> Algorithm[Any]:
    """The variant with the `chosen` settings, and the preset's for the rest."""
    if preset != "tuning":
        return kind(**chosen)
    settings = {**kind.tuning_defaults, **chosen}
    smallest = kind(**settings | {"population_size": 10**6}).smallest_size()
    return kind(**{"population_size": max(_TUNING_SIZE, smallest), **settings})


def plan_of(sampler: BaseSampler) -> Plan | None:
    """The checked settings of one of our samplers; `None` for any other."""
    return sampler._plan if isinstance(sampler, EvolutionSampler) else None


def with_parts(sampler: EvolutionSampler, parts: PresetParts) -> EvolutionSampler:
    """A copy whose tuning preset is made of other parts, for an ablation."""
    copied = copy.deepcopy(sampler)
    copied._parts = parts
    return copied


def knowledge_of(sampler: EvolutionSampler) -> Knowledge:
    return sampler._knowledge


def with_knowledge(sampler: EvolutionSampler, knowledge: Knowledge) -> EvolutionSampler:
    """A copy that has this `knowledge` in place of its own."""
    copied = copy.deepcopy(sampler)
    copied._knowledge = knowledge
    copied._plan = replace(copied._plan, **copied._knowledge.described())
    return copied


def seeded_copy(sampler: BaseSampler, seed: int, cost_aware: bool = False) -> BaseSampler:
    """A copy of any sampler. One of ours gets `seed` if it has none, and may become cost aware."""
    copied = copy.deepcopy(sampler)
    if isinstance(copied, EvolutionSampler) and copied._plan.seed is None:
        copied._plan = replace(copied._plan, seed=seed)
    if cost_aware:
        if not isinstance(copied, EvolutionSampler):
            raise ValueError(
                f"cost_aware=True needs one of our samplers, not {type(sampler).__name__}: "
                "leave one of the two out."
            )
        copied._plan = replace(copied._plan, cost_aware=True)
    return copied
