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
from optuna_de.samplers.paper import PaperPreset
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.tuning.preset import TuningPreset
from optuna_de.samplers.tuning.priors import Priors, Source
from optuna_de.study.history import StudyHistory
from optuna_de.study.metadata import KEY
from optuna_de.study.optuna_api import fixed_params, set_constraints, set_system_attr, whole_study
from optuna_de.study.outcomes import stated_cost
from optuna_de.study.space import stable_hash

ConstraintsFunc: TypeAlias = Callable[[FrozenTrial], Sequence[float]]

_PICKLE_VERSION = 1
_OWN_ATTRIBUTES = frozenset(
    {"_plan", "_priors", "_constraints_func", "_entropy", "_has_warned"}
    | {"_lock", "_presets", "_read_for"}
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
    _priors = Priors()
    _constraints_func: ConstraintsFunc | None = None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # Not in `__init__`, whose signature would then have to take any keyword.
        foreign = [name for name in keywords if name in _IN_PLACE_OF_TPE]
        if foreign and cls.__init__.__module__.startswith("optuna_de."):
            advice = (f"Leave out {name}: {_IN_PLACE_OF_TPE[name]}." for name in foreign)
            raise TypeError(
                f"{cls.__name__} does not take all of TPESampler's arguments. {' '.join(advice)}"
            )
        return super().__new__(cls)

    def __init__(self, arguments: Mapping[str, Any], variant: Algorithm[Any] | None = None) -> None:
        """Takes a subclass's `arguments` by name; a setting that is `None` gets its default."""
        if variant is None:
            names = [field.name for field in fields(self._variant)]
            chosen = {name: arguments[name] for name in names if arguments.get(name) is not None}
            variant = preset_variant(self._variant, chosen, arguments["preset"])
        self._priors = Priors.of(arguments["prior"], arguments["source_studies"])
        planned = {name: arguments[name] for name in _PLANNED} | self._priors.described()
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
        self._presets: WeakKeyDictionary[Study, PaperPreset | TuningPreset] = WeakKeyDictionary()
        self._read_for: tuple[StudyHistory, int] | None = None  # the last trial to read a study

    def __getstate__(self) -> dict[str, Any]:
        """Plain data by name, beside the variant and the user's own objects."""
        data = {
            "plan": vars(self._plan),
            "guesses": self._priors.guesses,
            "sources": [source._asdict() for source in self._priors.sources],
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
            self._plan, self._priors = Plan(**data["plan"]), Priors(data["guesses"], sources)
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
        with self._using(study) as preset:
            preset.history.update(whole_study(study))
            self._read_for = preset.history, trial.number
            return dict(preset.history.space.distributions)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        # The metadata is written under the lock, so that the next thread sees what is taken.
        with self._using(study) as preset:
            history, held = preset.history, []
            if self._read_for != (history, trial.number):  # another thread came in between
                history.update(whole_study(study))
                self._read_for = history, trial.number
            elif history.finished:
                # What a wrapper such as PartialFixedSampler keeps from us, it holds constant.
                held = [name for name in history.space.names if name not in search_space]
            fixed = history.last_values(held) | fixed_params(trial) | trial.params
            params, metadata = preset.propose(trial, fixed)
            self._check_budget(preset.evolution.size)
            if (plan := self._plan.to_json()) != history.plan[1]:
                metadata = metadata._replace(plan=plan)
            set_system_attr(study, trial, KEY, metadata._replace(held=held or None).to_json())
        return {name: value for name, value in params.items() if name in search_space}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        with self._using(study) as preset:
            return preset.draw(whole_study(study), trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._plan.cost_aware and "cost" in trial.user_attrs and math.isnan(stated_cost(trial)):
            warnings.warn(
                f"Trial {trial.number} has the cost {trial.user_attrs['cost']!r:.40}, which is "
                'ignored. Set user_attrs["cost"] to a finite number of 0 or more.',
                stacklevel=2,
            )
        faults = []
        with self._lock:
            preset = self._presets.get(whole_study(study))
            if isinstance(preset, TuningPreset) and state == TrialState.COMPLETE:
                faults = preset.warm_start.new_faults(trial)
        if self._constraints_func is not None and state != TrialState.FAIL:
            margins = _checked_margins(self._constraints_func(trial))
            set_constraints(study, trial, margins)
        if faults:
            warnings.warn(" ".join(faults), stacklevel=2)

    @contextmanager
    def _using(self, study: Study) -> Iterator[PaperPreset | TuningPreset]:
        with self._lock:
            try:
                yield self._preset(study)
            except BaseException:  # Ctrl-C can leave the cache half updated, so it is read anew
                self._presets.pop(whole_study(study), None)
                raise

    def _preset(self, study: Study) -> PaperPreset | TuningPreset:
        study = whole_study(study)
        if study not in self._presets:
            if len(study.directions) > _MOST_OBJECTIVES:
                raise ValueError(
                    f"The study has {len(study.directions)} objectives, and the most is "
                    f"{_MOST_OBJECTIVES}. Combine some, or make them constraints."
                )
            if self._plan.noisy and len(study.directions) > 1:
                raise ValueError("noisy=True needs a study with one objective: leave it out.")
            seed = self._plan.seed
            entropy = self._entropy ^ stable_hash(study.study_name) if seed is None else seed
            self._presets[study] = (
                TuningPreset(study, self._plan, entropy, self._priors)
                if self._plan.is_tuning
                else PaperPreset(study, self._plan, entropy)
            )
        return self._presets[study]

    def _check_budget(self, size: int) -> None:
        budget = self._plan.n_trials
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


def priors_of(sampler: EvolutionSampler) -> Priors:
    return sampler._priors


def with_priors(sampler: EvolutionSampler, priors: Priors) -> EvolutionSampler:
    """A copy that has these `priors` in place of its own."""
    copied = copy.deepcopy(sampler)
    copied._priors = priors
    copied._plan = replace(copied._plan, **copied._priors.described())
    return copied


def seeded_copy(sampler: BaseSampler, seed: int, cost_aware: bool = False) -> BaseSampler:
    """A copy of any sampler. One of ours gets `seed` if it has none, and may become cost aware."""
    copied = copy.deepcopy(sampler)
    if isinstance(copied, EvolutionSampler) and copied._plan.seed is None:
        copied._plan = replace(copied._plan, seed=seed)
    if isinstance(copied, EvolutionSampler) and copied._plan.noisy is None:
        copied._plan = replace(copied._plan, noisy=False)  # a search's folds measure its noise
    if cost_aware:
        if not isinstance(copied, EvolutionSampler):
            raise ValueError(
                f"cost_aware=True needs one of our samplers, not {type(sampler).__name__}: "
                "leave one of the two out."
            )
        copied._plan = replace(copied._plan, cost_aware=True)
    return copied
