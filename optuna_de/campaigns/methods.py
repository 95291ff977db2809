"""The methods that compete: optimizers on problems, and samplers on tuning tasks."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.util import find_spec
from typing import Any, Self, TypeAlias

from optuna import samplers
from optuna.samplers import BaseSampler

from optuna_de.algorithms.base import Algorithm
from optuna_de.algorithms.contract import is_built_in, stored_settings
from optuna_de.algorithms.registry import canonical_name, changed_settings, make_algorithm
from optuna_de.campaigns.spelling import parse_algorithm, spelt
from optuna_de.core.checks import check_choice
from optuna_de.problems.problem import Problem
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.sampler import plan_of
from optuna_de.samplers.variants import SAMPLERS, VariantSampler

Solver: TypeAlias = Callable[[Problem, int, int], object]
"""An optimizer of the user's, called as `solver(problem, max_evals, seed)`."""

SamplerMaker: TypeAlias = Callable[..., BaseSampler]
"""Takes the seed, by that name if it has it and otherwise as its first argument."""

OPTUNA_SAMPLERS = {
    "tpe": "TPESampler",
    "random": "RandomSampler",
    "cmaes": "CmaEsSampler",
    "gp": "GPSampler",
}
LIBRARY_NEEDED = {"cmaes": "cmaes", "gp": "torch"}
_FITTING_TYPES = {bool: {"bool"}, int: {"int", "float"}, float: {"float"}, str: {"str"}}


@dataclass(frozen=True)
class NamedSampler:
    """One of our samplers or of Optuna's, with the settings that were `given`.

    Attributes:
        variant: The user's own, if the sampler is of one.
    """

    name: str
    given: Mapping[str, Any]
    variant: Algorithm[Any] | None = None

    def __post_init__(self) -> None:
        is_optunas = self.variant is None and self.name in OPTUNA_SAMPLERS
        if is_optunas and (needed := LIBRARY_NEEDED.get(self.name)) and not find_spec(needed):
            raise ImportError(f"Optuna's {self.name} sampler needs {needed}: pip install {needed}.")
        self.check_setting_names(self.given)
        if is_optunas:
            self._check_types()
        try:
            self(seed=0)  # a bad value shows before anything has run
        except TypeError as error:  # a search skips a ValueError, and a command shows it as a line
            raise ValueError(str(error)) from error

    def _check_types(self) -> None:
        """Optuna takes any value, and fails on a wrong one only in the middle of a study."""
        parameters = inspect.signature(self.kind).parameters
        for name, value in self.given.items():
            wanted = inspect.formatannotation(parameters[name].annotation).strip("'")
            fitting = _FITTING_TYPES.get(type(value))
            if fitting and not fitting & set(wanted.split(" | ")):
                raise ValueError(f"{self.name}'s {name} must be {wanted}, not {value!r}.")

    @property
    def kind(self) -> SamplerMaker:
        if self.variant is not None:
            return partial(VariantSampler, self.variant)
        return SAMPLERS.get(self.name) or getattr(samplers, OPTUNA_SAMPLERS[self.name])

    def __call__(self, seed: int) -> BaseSampler:
        return self.kind(seed=seed, **self.given)

    def changed(self, settings: Mapping[str, Any]) -> Self:
        return replace(self, given={**self.given, **settings})

    def check_setting_names(self, names: Iterable[str]) -> None:
        for name in names:
            if not self._defaults():
                raise ValueError(f"{self.name} has no settings, so it takes no {name!r}.")
            check_choice(f"A setting of {self.name}", name, self._defaults())

    def _defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.kind).parameters
        named = {name: p.default for name, p in parameters.items() if p.kind != p.VAR_KEYWORD}
        named.pop("seed", None)
        return named | dict.fromkeys(self.variant.settings() if self.variant else ())

    def changes(self) -> dict[str, Any]:
        """The given settings that differ from the defaults."""
        defaults = self._defaults()
        return {name: value for name, value in self.given.items() if value != defaults[name]}

    @cached_property
    def plan(self) -> Plan | None:
        """What one of ours makes of its preset and settings; `None` for one of Optuna's."""
        return plan_of(self(seed=0))

    def settings(self) -> dict[str, Any]:
        """Every setting as it takes effect."""
        resolved = stored_settings(self.plan.algorithm) if self.plan else {}
        return {**self._defaults(), **self.given, **resolved}


def _misplaced(sampler: str) -> ValueError:
    return ValueError(f"{sampler} is a sampler: run it on a TuningTask, or on the hpo suite.")


def as_optimizer(method: Any) -> Any:
    """A variant, or the user's solver."""
    if isinstance(method, str):
        name, settings = parse_algorithm(method)
        if name.lower() in OPTUNA_SAMPLERS:
            raise _misplaced(name)
        return make_algorithm(name, **settings)
    if issubclass(method if isinstance(method, type) else type(method), BaseSampler):
        raise _misplaced(_name_of(method))
    is_solver = callable(method) and not isinstance(method, type)
    return method if is_solver else make_algorithm(method)


def as_sampler_maker(method: Any) -> SamplerMaker:
    if isinstance(method, str):
        name, settings = parse_algorithm(method)
    elif isinstance(method, Algorithm):
        if not is_built_in(method):
            return NamedSampler(method.name, {}, method)
        name, settings = method.name, changed_settings(method)
    elif callable(method) and _takes_a_seed(method):
        maker: SamplerMaker = method
        return maker
    else:
        raise TypeError(
            "Each run on a tuning task needs a new sampler. Give a name, or a function of the "
            f"seed such as `lambda seed: TPESampler(seed=seed)`, not {_name_of(method)}."
        )
    return NamedSampler(canonical_name(name, [*SAMPLERS, *OPTUNA_SAMPLERS]), settings)


def _seed_call(maker: SamplerMaker, seed: int) -> inspect.BoundArguments:
    signature = inspect.signature(maker)
    named = signature.parameters.get("seed")
    is_keyword = named is not None and named.kind != named.POSITIONAL_ONLY
    return signature.bind(seed=seed) if is_keyword else signature.bind(seed)


def _takes_a_seed(maker: SamplerMaker) -> bool:
    try:
        _seed_call(maker, 0)
    except TypeError:
        return False
    return True


def new_sampler(maker: SamplerMaker, seed: int) -> BaseSampler:
    call = _seed_call(maker, seed)
    sampler: object = maker(*call.args, **call.kwargs)
    if not isinstance(sampler, BaseSampler):
        raise TypeError(f"{_name_of(maker)} must return an Optuna sampler, not {sampler!r}.")
    return sampler


def _name_of(method: object) -> str:
    return str(getattr(method, "__name__", type(method).__name__))


def label_of(method: object) -> str:
    """A name with the settings that were changed, or a function's name."""
    if isinstance(method, Algorithm):
        stored = stored_settings(method)
        return spelt(method.name, {name: stored[name] for name in changed_settings(method)})
    if isinstance(method, NamedSampler):
        return spelt(label_of(method.variant) if method.variant else method.name, method.given)
    if isinstance(method, partial) and isinstance(method.func, type):
        return spelt(method.func.__name__, {k: _shown(v) for k, v in method.keywords.items()})
    return _name_of(method)


def _shown(setting: object) -> object:
    return getattr(setting, "__name__", "...") if shows_address(setting) else setting


def shows_address(setting: object) -> bool:
    """Such a setting's text must stay out of a label, by which a later process finds its runs."""
    return " at 0x" in repr(setting)
