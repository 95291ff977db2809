"""HEBO and SMAC as samplers, for one trial at a time. Both need the whole space beforehand."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial

from tuning.benchmark.tasks import Objective


class WholeSpaceSampler(optuna.samplers.BaseSampler):
    def __init__(self, seed: int) -> None:
        self.seed = seed

    def prepare(self, objective: Objective, trials: int) -> None:
        """Learns the space from random trials whose values it does not see."""
        probe = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
        probe.optimize(objective, n_trials=50)
        self.configurations = [trial.params for trial in probe.trials]
        self.space = {name: d for t in probe.trials for name, d in t.distributions.items()}

    def infer_relative_search_space(self, *_: Any) -> dict[str, BaseDistribution]:
        return self.space

    def sample_independent(self, study: Any, trial: Any, name: str, distribution: Any) -> Any:
        raise RuntimeError(f"{type(self).__name__} gave no valid value for {name}.")

    def in_range(self, params: dict[str, Any]) -> dict[str, Any]:
        """Plain values, with any rounding past a bound undone."""
        clipped = {}
        for name, value in params.items():
            d: Any = self.space[name]
            if isinstance(d, CategoricalDistribution):
                clipped[name] = str(value)
            else:
                clipped[name] = type(d.low)(min(max(value, d.low), d.high))
        return clipped


class HeboSampler(WholeSpaceSampler):
    """HEBO (Cowen-Rivers and others) with its defaults. It knows no conditions."""

    def prepare(self, objective: Objective, trials: int) -> None:
        import torch
        from hebo.design_space.design_space import DesignSpace
        from hebo.optimizers.hebo import HEBO

        super().prepare(objective, trials)
        np.random.seed(self.seed)  # noqa: NPY002 (HEBO draws from the global generators)
        torch.manual_seed(self.seed)
        entries = [{"name": name, **self._entry(d)} for name, d in self.space.items()]
        self._hebo = HEBO(DesignSpace().parse(entries), scramble_seed=self.seed)

    @staticmethod
    def _entry(d: Any) -> dict[str, Any]:
        if isinstance(d, CategoricalDistribution):
            return {"type": "cat", "categories": list(d.choices)}
        kinds = ("int", "pow_int") if isinstance(d, IntDistribution) else ("num", "pow")
        return {"type": kinds[d.log], "lb": d.low, "ub": d.high}

    def sample_relative(self, *_: Any) -> dict[str, Any]:
        self._asked = self._hebo.suggest()
        return self.in_range(self._asked.to_dict("records")[0])

    def after_trial(self, study: Any, trial: FrozenTrial, state: Any, values: Any) -> None:
        self._hebo.observe(self._asked, np.array([values]))


class SmacSampler(WholeSpaceSampler):
    """SMAC3 (Lindauer and others) by its facade for tuning, told the conditions and the budget."""

    def prepare(self, objective: Objective, trials: int) -> None:
        from smac import HyperparameterOptimizationFacade, Scenario

        super().prepare(objective, trials)
        self._folder = tempfile.TemporaryDirectory()
        scenario = Scenario(
            self._configuration_space(),
            output_directory=Path(self._folder.name),
            deterministic=True,
            n_trials=trials,
            seed=self.seed,
        )
        self._smac = HyperparameterOptimizationFacade(
            scenario, lambda config, seed: 0.0, overwrite=True, logging_level=False
        )

    def _configuration_space(self) -> Any:
        import ConfigSpace as cs

        space = cs.ConfigurationSpace(seed=self.seed)
        labels = [n for n, d in self.space.items() if isinstance(d, CategoricalDistribution)]
        for name, d in self.space.items():
            kind = cs.Integer if isinstance(d, IntDistribution) else cs.Float
            is_label = name in labels
            space.add(
                cs.Categorical(name, d.choices)
                if is_label
                else kind(name, (d.low, d.high), log=d.log)
            )
        for name in self.space:
            for parent in labels:
                on = {c.get(parent) for c in self.configurations if name in c}
                off = {c.get(parent) for c in self.configurations if name not in c}
                if off and not on & off:
                    space.add(cs.InCondition(space[name], space[parent], sorted(on)))
                    break
        return space

    def sample_relative(self, *_: Any) -> dict[str, Any]:
        self._asked = self._smac.ask()
        return self.in_range(dict(self._asked.config))

    def after_trial(self, study: Any, trial: FrozenTrial, state: Any, values: Any) -> None:
        from smac.runhistory import TrialValue

        self._smac.tell(self._asked, TrialValue(values[0]), save=False)
