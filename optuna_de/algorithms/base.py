"""The interface that every variant implements."""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from optuna_de.core.arrays import Indices, Rng
from optuna_de.core.checks import check_integer
from optuna_de.core.measures import dimension_wise_diversity, gini_index
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population

_ONE_POINT = 1e-8  # of each variable's range


@dataclass(slots=True)
class State:
    """What a variant carries between generations.

    One that remembers more has a dataclass derived from this. Its fields hold numbers, arrays and
    dataclasses of those, which checkpoints store by name.

    Attributes:
        population: The current members.
    """

    population: Population


StateT = TypeVar("StateT", bound=State)


class RunShape(NamedTuple):
    """What a standalone run knows before it starts."""

    dim: int
    budget: int
    guesses: int = 0
    screening: bool = False
    integer_columns: tuple[int, ...] = ()
    integer_levels: tuple[float, ...] = ()
    has_continuous: bool = True


class Generation(NamedTuple):
    """A generation of `size` children, of which `repeats` had been scored before."""

    size: int
    repeats: int
    progress: float


@dataclass(frozen=True, kw_only=True)
class Algorithm(ABC, Generic[StateT]):
    """A DE variant: settings and rules, with no loop, objective or random state of its own.

    Derive a frozen dataclass whose fields are the settings, and write `propose`. You may also
    override `start`, `select`, `metrics`, `should_stop`, `check`, `default_size` and
    `smallest_size`. The other members serve the drivers, and may change.

    A variant minimises in the unit cube, and draws only from the `rng` that it is given.
    `progress` is the share of the budget spent. The size of the population may depend on
    `progress`, but not on the values found.

    Args:
        population_size: The size of the first population; `None` takes `default_size`.

    Attributes:
        name: Its label in tables and in MLflow; the name of the class by default.
        scheduled: Set it to True if the variant reads `progress`. A study that outlives its
            planned trials then starts the schedule again.

    Example:
        >>> from optuna_de import minimize
        >>> class Greedy(Algorithm):
        ...     def propose(self, state, targets, progress, rng):
        ...         parents = state.population.genes[targets]
        ...         mutants = mutate("best/1", state.population, targets, 0.6, rng)
        ...         genes = binomial_crossover(parents, mutants, 0.9, rng)
        ...         return Offspring(targets, midpoint_repair(genes, parents), 0.6, 0.9)
        >>> minimize(lambda x: x @ x, [(-5, 5)] * 2, Greedy(), max_evals=3_000, seed=0).fun < 1e-8
        True
    """

    name: ClassVar[str]
    scheduled: ClassVar[bool] = False

    # What the drivers ask.
    standalone: ClassVar[bool] = False  # it picks its own parents, so no sampler can run it
    polishes: ClassVar[bool] = False  # by default, and along inequalities
    avoids_repeats: ClassVar[bool] = False  # the driver moves points that were scored before
    tuning_defaults: ClassVar[Mapping[str, Any]] = {}  # under the samplers' tuning preset

    population_size: int | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "name" not in vars(cls):  # an inherited name would pass it off as its parent
            cls.name = cls.__name__
        for setting in inspect.get_annotations(cls):
            if inspect.isfunction(getattr(Algorithm, setting, None)):
                raise TypeError(
                    f"{cls.__name__}'s setting {setting!r} would hide Algorithm.{setting}(): "
                    "give it another name."
                )

    def __post_init__(self) -> None:
        _check_overridden_defaults(type(self))
        self.check()
        if self.population_size is not None:
            smallest = self.smallest_size()
            check_integer("population_size", self.population_size, smallest, f" for {self.name}")

    def check(self) -> None:
        """Raises `ValueError` for a bad setting."""

    def smallest_size(self) -> int:
        """The fewest members that the mutation can work with."""
        return 4

    def default_size(self, dim: int) -> int:
        """The population size in `dim` dimensions when none is given."""
        return 100

    def size(self, dim: int) -> int:
        """The size of the first population in `dim` dimensions."""
        return int(self.population_size or max(self.default_size(dim), self.smallest_size()))

    def resolved(self, dim: int) -> Self:
        """A copy whose `population_size` is set, as the drivers use it."""
        return replace(self, population_size=self.size(dim))

    def planned(self, run: RunShape) -> Algorithm[StateT]:
        """The variant as a standalone run uses it."""
        return self.resolved(run.dim)

    def niching(self) -> dict[str, float]:
        """What screening takes over: the number of niches `k`, and their first distance `d_i`."""
        return {}

    def polish_budget(self) -> float:
        """The largest share of the budget that is kept for the polish."""
        return 0.2

    def settings(self) -> dict[str, Any]:
        """Every setting by name, as plain Python values."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}

    @property
    def revision(self) -> int:
        """Rises with each correction of the rules, so that campaigns do their runs again."""
        return 0

    def start(self, population: Population, rng: Rng) -> StateT:
        """Returns the state for an evaluated first `population`; a plain `State` by default."""
        return cast(StateT, State(population))

    @abstractmethod
    def propose(self, state: StateT, targets: Indices, progress: float, rng: Rng) -> Offspring:
        """Mutation, crossover and repair. It must leave `state` as it is.

        Args:
            state: From `start` or the last `select`.
            targets: The slots of the parents. They may be few, and a slot may be repeated.
            progress: The share of the budget spent, from 0 to 1.
            rng: The only source of randomness.

        Returns:
            One child for each of the `targets`.
        """

    def select(
        self, state: StateT, children: EvaluatedOffspring, progress: float, rng: Rng
    ) -> StateT:
        """Selection and adaptation. By default a child replaces a parent that is no better.

        Args:
            state: The one that the children were bred from.
            children: A generation, in which some or all slots may have had no child.
            progress: The share of the budget spent, from 0 to 1.
            rng: The only source of randomness.

        Returns:
            The next generation's state.
        """
        won = children.beat(state.population, ties=True)
        return replace(state, population=children.replace_parents(state.population, won))

    def metrics(self, state: StateT) -> dict[str, float]:
        """Returns the variant's own traces by name, which histories and MLflow then hold."""
        return {}

    def should_stop(self, state: StateT, tol: float) -> bool:
        """Returns whether a run that was given `tol` has converged: by default, SciPy's rule."""
        return agree(state.population, tol)

    def advance_stage(
        self, before: StateT, after: StateT, ended: Generation, tol: float | None, rng: Rng
    ) -> StateT:
        """The state after `select`, or the next stage's, if the variant has stages."""
        return after


def agree(members: Population, tol: float) -> bool:
    """Whether the members' values agree within `tol`, or the members are one point."""
    if not members.is_plain():
        return False
    with np.errstate(over="ignore"):
        if members.values.std() <= tol * abs(members.values.mean()):  # SciPy's rule
            return True
    # Around a minimum of 0 the values never agree in their leading digits, but the points do.
    return bool(np.ptp(members.genes, axis=0).max() <= min(tol, _ONE_POINT))


def _check_overridden_defaults(variant: type[Algorithm[Any]]) -> None:
    """A subclass's `k = 4` is overruled by its parent's `__init__`, unless it is a field."""
    settings = {field.name for field in fields(variant)}
    for kind in variant.__mro__[: variant.__mro__.index(Algorithm)]:
        declared = inspect.get_annotations(kind) if "__dataclass_fields__" in vars(kind) else ()
        if ignored := settings.intersection(vars(kind)).difference(declared):
            value = vars(kind)[name := min(ignored)]
            raise TypeError(
                f"{kind.__name__}'s {name} = {value!r} would have no effect. Write it as "
                f"`{name}: {type(value).__name__} = {value!r}`, and put "
                "@dataclass(frozen=True, kw_only=True) above the class."
            )


def group_metrics(prefix: str, traces: Mapping[str, Any]) -> dict[str, float]:
    """Arrays with an entry per group, as metrics such as `settlement_0/gini`."""
    values = [value for trace in traces.values() for value in trace.tolist()]
    names = _metric_names(prefix, tuple(traces), len(values) // len(traces))
    return dict(zip(names, values, strict=True))


@cache  # also lets a history's records share their keys
def _metric_names(prefix: str, traces: tuple[str, ...], groups: int) -> list[str]:
    return [f"{prefix}_{group}/{trace}" for trace in traces for group in range(groups)]


def common_metrics(
    population: Population, bred: Offspring | EvaluatedOffspring | None
) -> dict[str, float]:
    """The traces that every run reports. The first population was not bred, so it has no F."""
    fitness = population.fitness()
    # Taken above the best, the index exists for any objective and ignores its offset.
    gini = gini_index(fitness - fitness[fitness.argmin()])
    mean_f = mean_cr = math.nan
    if bred is not None and (count := len(bred.f)):
        mean_f, mean_cr = float(bred.f.sum()) / count, float(bred.cr.sum()) / count
    return {
        "diversity": dimension_wise_diversity(population.genes),
        "gini": 0.0 if math.isnan(gini) else gini,
        "mean_f": mean_f,
        "mean_cr": mean_cr,
        "population_size": len(population),
    }
