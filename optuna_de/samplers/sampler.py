"""The one adapter between Optuna's sampler interface and every variant."""

from __future__ import annotations

import copy
import math
import secrets
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState

from optuna_de.algorithms.base import Algorithm
from optuna_de.samplers import optuna_private, stamp
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.proposer import Proposer
from optuna_de.samplers.space import stable_hash
from optuna_de.samplers.table import stated_cost
from optuna_de.samplers.tuning_preset import PresetParts

_TUNING_SIZE = 10
FEWEST_GENERATIONS = 3


class EvolutionSampler(BaseSampler):
    """The base of our samplers. The study is its only state; what it holds is a cache."""

    _variant: ClassVar[type[Algorithm[Any]]]
    _tuning_settings: ClassVar[Mapping[str, Any]] = {}
    _parts = PresetParts()

    def __init__(
        self,
        seed: int | None,
        n_trials: int | None,
        preset: str,
        cost_aware: bool,
        /,
        **settings: Any,
    ) -> None:
        chosen = {name: value for name, value in settings.items() if value is not None}
        if preset == "tuning":
            chosen = {**self._tuning_settings, **chosen}
            smallest = self._variant(**chosen | {"population_size": 10**6}).smallest_size()
            chosen.setdefault("population_size", max(_TUNING_SIZE, smallest))
        self._plan = Plan(self._variant(**chosen), preset, seed, n_trials, cost_aware)
        self._entropy = secrets.randbits(64)
        self._has_warned = False
        self._reset_cache()

    def _reset_cache(self) -> None:
        self._lock = threading.RLock()
        self._proposers: WeakKeyDictionary[Study, Proposer] = WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_lock", "_proposers")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset_cache()

    def __repr__(self) -> str:
        plan = self._plan
        given = {"seed": plan.seed, "n_trials": plan.n_trials, "preset": plan.preset}
        given["cost_aware"] = plan.cost_aware or None
        settings = (given | plan.algorithm.settings()).items()
        arguments = ", ".join(f"{k}={v!r}" for k, v in settings if v is not None)
        return f"{type(self).__name__}({arguments})"

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        with self._using(study) as proposer:
            proposer.update(optuna_private.whole_study(study), trial.number)
            return dict(proposer.space.distributions)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        # The stamp is written under the lock, so that the next thread sees what is taken.
        with self._using(study) as proposer:
            is_same_space = proposer.read_for == trial.number
            if not is_same_space:
                proposer.update(optuna_private.whole_study(study), trial.number)
            self._check_budget(proposer)
            fixed = optuna_private.fixed_params(trial) | trial.params
            withheld = set()
            if is_same_space and proposer.history.latest:
                # What a wrapper such as PartialFixedSampler keeps from us, it holds constant.
                last = proposer.history.latest.params
                withheld = proposer.space.distributions.keys() - search_space.keys()
                fixed = {name: last[name] for name in withheld if name in last} | fixed
            made = proposer.propose(trial.number, fixed)._replace(held=sorted(withheld) or None)
            optuna_private.set_system_attr(study, trial, stamp.KEY, made.to_json())
            params = proposer.space.params(np.array(list(made.genes.values())))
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
                proposer.preset.forget(trial.number)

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
            seed = self._plan.seed
            entropy = self._entropy ^ stable_hash(study.study_name) if seed is None else seed
            self._proposers[study] = Proposer(study, self._plan, entropy, self._parts)
        return self._proposers[study]

    def _check_budget(self, proposer: Proposer) -> None:
        budget, size = self._plan.n_trials, proposer.breeder.evolution.size
        if budget is not None and budget < FEWEST_GENERATIONS * size and not self._has_warned:
            self._has_warned = True
            fix = "" if self._plan.is_tuning else ', or use preset="tuning"'
            warnings.warn(
                f"n_trials={budget} is fewer than {FEWEST_GENERATIONS} generations of {size}, so "
                f"much of the search is random. Raise n_trials or lower population_size{fix}.",
                stacklevel=2,
            )


def with_parts(sampler: EvolutionSampler, parts: PresetParts) -> EvolutionSampler:
    """A copy whose tuning preset is made of other parts, for an ablation."""
    copied = copy.deepcopy(sampler)
    copied._parts = parts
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
