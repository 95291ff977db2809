"""The searches. All but random search go on until the stopwatch ends them."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import optuna
from flaml import CFO, tune
from optuna.distributions import CategoricalDistribution, IntDistribution
from scipy import stats
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import HalvingRandomSearchCV, RandomizedSearchCV, cross_val_score

from optuna_de import DESearchCV
from tuning.searches.stopwatch import Stopwatch
from tuning.searches.tasks import Task

RANDOM_CANDIDATES = 60
_FEWEST_HALVED = 9  # candidates, for three rounds
_FILLED = 0.75  # of the time left, since a halving search that overruns has no result
# FLAML asks for the cheap end of the parameters that drive the cost.
_CHEAP_WHEN_LOW = ("n_estimators", "num_leaves", "max_iter", "max_leaf_nodes", "max_depth")


@dataclass(frozen=True)
class _LogInteger:
    """Draws as Optuna does from a range of integers with `log=True`."""

    low: int
    high: int

    def rvs(self, random_state: np.random.RandomState) -> int:
        ends = math.log(self.low - 0.5), math.log(self.high + 0.5)
        return round(math.exp(random_state.uniform(*ends)))


def scipy_space(task: Task) -> dict[str, Any]:
    def converted(d: Any) -> Any:
        if isinstance(d, CategoricalDistribution):
            return list(d.choices)
        if isinstance(d, IntDistribution):
            return _LogInteger(d.low, d.high) if d.log else stats.randint(d.low, d.high + 1)
        return stats.loguniform(d.low, d.high) if d.log else stats.uniform(d.low, d.high - d.low)

    return {name: converted(distribution) for name, distribution in task.space.items()}


def _flaml_domain(d: Any) -> Any:
    if isinstance(d, CategoricalDistribution):
        return tune.choice(list(d.choices))
    if isinstance(d, IntDistribution):
        return (tune.lograndint if d.log else tune.randint)(d.low, d.high + 1)
    return (tune.loguniform if d.log else tune.uniform)(d.low, d.high)


def _options(task: Task, scorer: Any) -> dict[str, Any]:
    return {"scoring": scorer, "cv": task.cv, "refit": False, "random_state": task.seed}


def _score(task: Task, params: dict[str, Any], scorer: Any) -> float:
    scores = cross_val_score(task.configured(params), *task.training, scoring=scorer, cv=task.cv)
    return float(scores.mean())


def _random(task: Task, watch: Stopwatch) -> None:
    options = _options(task, watch.scorer()) | {"n_iter": RANDOM_CANDIDATES}
    RandomizedSearchCV(task.estimator, scipy_space(task), **options).fit(*task.training)


def _halving(task: Task, watch: Stopwatch) -> None:
    """A search has a result only at its end, so after a small one they are sized to T/4 and T."""
    options = _options(task, watch.scorer(offers=False))
    options |= {"min_resources": "exhaust", "return_train_score": False}
    count = _FEWEST_HALVED
    for turn in itertools.count():
        options |= {"n_candidates": count, "random_state": 1000 * task.seed + turn}
        started = watch.seconds()
        search = HalvingRandomSearchCV(task.estimator, scipy_space(task), **options)
        search.fit(*task.training)
        watch.offer(search.best_params_, -search.best_score_)
        each = (watch.seconds() - started) / count
        room = [_FILLED * (end - watch.seconds()) / each for end in (watch.limit / 4, watch.limit)]
        count = next((int(fits) for fits in room if fits >= _FEWEST_HALVED), _FEWEST_HALVED)


def _tpe(task: Task, watch: Stopwatch) -> None:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(seed=task.seed)
    study = optuna.create_study(sampler=sampler, direction="maximize")
    while True:
        trial = study.ask(task.space)
        study.tell(trial, _score(task, trial.params, watch.scorer()))


def _flaml(task: Task, watch: Stopwatch) -> None:
    """CFO (Wu, Wang and Huang), which FLAML's AutoML uses for a single kind of model."""
    space: dict[str, Any] = task.space
    cheap = {name: space[name].low for name in _CHEAP_WHEN_LOW if name in space}
    with watch.paused():  # our search's first candidate is the estimator's own settings
        first = DESearchCV(task.estimator, space, n_trials=1, cv=2, refit=False)
        own = first.fit(*task.training).best_params_
    searcher = CFO(
        metric="score",
        mode="max",
        space={name: _flaml_domain(distribution) for name, distribution in space.items()},
        low_cost_partial_config=cheap,
        points_to_evaluate=[own | cheap],  # as its AutoML starts each kind of model
        cost_attr="seconds",
        seed=task.seed,
    )
    for number in map(str, itertools.count()):
        if params := searcher.suggest(number):
            started = time.process_time()
            result = {"score": _score(task, params, watch.scorer()), "config": params}
            result |= {f"config/{name}": value for name, value in params.items()}
            searcher.on_trial_complete(number, result | {"seconds": time.process_time() - started})


def _ours(task: Task, watch: Stopwatch, **settings: bool) -> None:
    options = _options(task, watch.scorer()) | settings
    DESearchCV(task.estimator, task.space, n_trials=10**9, **options).fit(*task.training)


Method = Callable[[Task, Stopwatch], None]
METHODS: dict[str, Method] = {
    "random": _random,
    "halving": _halving,
    "tpe": _tpe,
    "flaml": _flaml,
    "ours": partial(_ours, race=True, cost_aware=True),
    "race-only": partial(_ours, race=True),
    "cost-only": partial(_ours, cost_aware=True),
    "neither": _ours,
}
