"""One thin sampler class per variant. They differ in their settings alone."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar, Unpack

from optuna.samplers import BaseSampler

from optuna_de.algorithms.base import Algorithm
from optuna_de.algorithms.de import DE
from optuna_de.algorithms.de_edm import DEEDM
from optuna_de.algorithms.empade import EMPADE
from optuna_de.algorithms.imde import IMDE
from optuna_de.algorithms.impede import IMPEDE
from optuna_de.algorithms.jade import JADE
from optuna_de.algorithms.lshade import LSHADE
from optuna_de.algorithms.mide import MIDE
from optuna_de.algorithms.mpede import MPEDE
from optuna_de.algorithms.registry import canonical_name, changed_settings, check_setting_names
from optuna_de.samplers.plan import Preset
from optuna_de.samplers.sampler import ConstraintsFunc, EvolutionSampler, preset_variant
from optuna_de.samplers.tuning.priors import Prior, SourceStudies

_Sampler = TypeVar("_Sampler", bound=type[EvolutionSampler])


class IMDESampler(EvolutionSampler):
    """IMDE as an Optuna sampler, and the one to start with.

    Differential Evolution breeds new settings from the differences between good ones. IMDE
    (Ramos-Michel and others, "Improving metaheuristic algorithm design through inequality and
    diversity analysis") keeps k settlements apart, and adapts each to its diversity.

    It takes float, integer, categorical and conditional parameters, constraints, any pruner and
    several objectives. A NaN, an infinity or a diverged loss is read as a failure. All its state
    is in the study, so workers can share it and one stopped between trials resumes exactly.

    A setting left at `None` takes the preset's value, or else the default of `IMDE`.

    Args:
        seed: Makes the study reproducible. Workers may share it.
        n_trials: The planned number of trials, if known; variants with a schedule fit it to that.
        preset: "tuning", the default, suits tens to hundreds of costly trials: 10 members,
            whose children are screened by a model. "paper" is the algorithm
            as published.
        cost_aware: Weighs each child's promise against its predicted cost, which is learnt from
            `trial.user_attrs["cost"]`, or else from durations. False by default.
        noisy: Whether a setting scores differently each time. By default the sampler finds out,
            by repeating the best trial after 20 trials. `False` never repeats while an untried
            setting is left. `True` picks the same trials as the default, but also repeats in a
            `DESearchCV`, and raises an error with the paper preset or several objectives.
        n_startup_trials: How many settings are drawn before the model starts, 4 by default.
        constraints_func: Gives a finished trial's constraints, which hold where they are at most
            0, as for Optuna's samplers. `trial.set_constraint` needs no such function.
        prior: A guess at the best parameters, as a dict that may be partial, or a list of such.
            Each is tried first, as if it had been enqueued.
        source_studies: Earlier studies of a similar task, by any sampler. They guide the search
            as far as they explain its trials, and their values never enter it.
        population_size: 10 (or 4 per settlement) when tuning, and 50 in the paper.
        k: The number of settlements, which are subpopulations; 2 by default. When tuning, it is
            also how many basins or branches are refined at a time, and 1 stays with the best.
        gini: What the Gini index, which sets the crossover rate, is taken of: the values ("raw",
            the paper's) or their gaps to the best ("shifted", when tuning).
        dither: Whether the scale factor F is drawn per "settlement" (the paper's) or per "child"
            (when tuning).

    Example:
        >>> import optuna
        >>> study = optuna.create_study(sampler=IMDESampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, n_trials=20)
        >>> round(study.best_params["x"])
        2
    """

    _variant = IMDE

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_trials: int | None = None,
        preset: Preset = "tuning",
        cost_aware: bool = False,
        noisy: bool | None = None,
        n_startup_trials: int | None = None,
        constraints_func: ConstraintsFunc | None = None,
        prior: Prior | None = None,
        source_studies: SourceStudies | None = None,
        population_size: int | None = None,
        k: int | None = None,
        gini: str | None = None,
        dither: str | None = None,
    ) -> None:
        super().__init__(locals())


class _Options(TypedDict, total=False):
    """The arguments that every sampler shares with `IMDESampler`."""

    seed: int | None
    n_trials: int | None
    preset: Preset
    cost_aware: bool
    noisy: bool | None
    n_startup_trials: int | None
    constraints_func: ConstraintsFunc | None
    prior: Prior | None
    source_studies: SourceStudies | None


_SHARED = [
    parameter
    for name, parameter in inspect.signature(IMDESampler.__init__).parameters.items()
    if name in _Options.__annotations__
]


def _with_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """A sampler's own `arguments`, with the shared ones spelt out."""
    options: dict[str, Any] = arguments["options"]
    if unknown := options.keys() - _Options.__annotations__.keys():
        kind = type(arguments["self"]).__name__
        raise TypeError(f"{kind}() got an unexpected keyword argument {min(unknown)!r}")
    return {parameter.name: parameter.default for parameter in _SHARED} | options | arguments


def _documented(kind: _Sampler) -> _Sampler:
    """Completes a signature and a docstring from the variant's and from `IMDESampler`'s."""
    signature = inspect.signature(kind.__init__)
    own_self, *own_settings, _ = signature.parameters.values()
    whole = signature.replace(parameters=[own_self, *_SHARED, *own_settings])
    kind.__init__.__signature__ = whole  # type: ignore[attr-defined]
    if kind.__doc__:  # python -OO drops them
        shared, own = inspect.getdoc(IMDESampler) or "", inspect.getdoc(kind._variant) or ""
        idea, _, settings = own.partition("Args:\n")
        title = " ".join((inspect.getmodule(kind._variant).__doc__ or "").split())
        paper = title.partition('")')[0]
        settings = re.sub("(population_size: .*)by default", r'\1with preset="paper"', settings)
        kind.__doc__ = "".join(
            [
                f"{kind.__doc__}\n\n{idea}",
                textwrap.fill(f'Reference: {paper}").', 96),
                "\n\n",
                shared[shared.index("It takes") : shared.index("A setting left")],
                shared[shared.index("Args:") : shared.index("    population_size:")],
                settings.partition("\n\n")[0] + "\n\n",
                shared[shared.index("Example:") :].replace("IMDESampler", kind.__name__),
            ]
        )
    return kind


@_documented
class IMPEDESampler(EvolutionSampler):
    """IMPEDE as an Optuna sampler, with 10 members when tuning."""

    _variant = IMPEDE

    def __init__(
        self,
        *,
        population_size: int | None = None,
        f: float | None = None,
        cr: float | None = None,
        groups: int | None = None,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(_with_options(locals()))


@_documented
class MIDESampler(EvolutionSampler):
    """MIDE as an Optuna sampler, with 10 members when tuning, shrinking to 8."""

    _variant = MIDE

    def __init__(
        self,
        *,
        population_size: int | None = None,
        min_population_size: int | None = None,
        g_l: int | None = None,
        c: float | None = None,
        strategy: int | None = None,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(_with_options(locals()))


@_documented
class EMPADESampler(EvolutionSampler):
    """EMPADE as an Optuna sampler, with 10 members when tuning, shrinking to 8."""

    _variant = EMPADE

    def __init__(
        self,
        *,
        population_size: int | None = None,
        min_population_size: int | None = None,
        p: float | None = None,
        strategy: int | None = None,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(_with_options(locals()))


@_documented
class DEEDMSampler(EvolutionSampler):
    """DE-EDM as an Optuna sampler, with 10 members when tuning."""

    _variant = DEEDM

    def __init__(
        self,
        *,
        population_size: int | None = None,
        d_i: float | None = None,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(_with_options(locals()))


@_documented
class DESampler(EvolutionSampler):
    """Classic DE as an Optuna sampler, with 10 members when tuning."""

    _variant = DE

    def __init__(
        self,
        *,
        population_size: int | None = None,
        strategy: str | None = None,
        crossover: str | None = None,
        f: float | None = None,
        cr: float | None = None,
        p: float | None = None,
        repair: str | None = None,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(_with_options(locals()))


@_documented
class JADESampler(EvolutionSampler):
    """JADE as an Optuna sampler, with 10 members when tuning."""

    _variant = JADE

    def __init__(
        self,
        *,
        population_size: int | None = None,
        p: float | None = None,
        c: float | None = None,
        archive: bool | None = None,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(_with_options(locals()))


@_documented
class LSHADESampler(EvolutionSampler):
    """L-SHADE as an Optuna sampler, with 10 members when tuning, shrinking to 8."""

    _variant = LSHADE

    def __init__(
        self,
        *,
        population_size: int | None = None,
        min_population_size: int | None = None,
        memory_size: int | None = None,
        p: float | None = None,
        archive_rate: float | None = None,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(_with_options(locals()))


@_documented
class MPEDESampler(EvolutionSampler):
    """MPEDE as an Optuna sampler, with 12 members when tuning."""

    _variant = MPEDE

    def __init__(
        self,
        *,
        population_size: int | None = None,
        indicator_share: float | None = None,
        reward_period: int | None = None,
        p: float | None = None,
        c: float | None = None,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(_with_options(locals()))


SAMPLERS: dict[str, Callable[..., EvolutionSampler]] = {
    kind._variant.name: kind for kind in EvolutionSampler.__subclasses__()
}


class VariantSampler(EvolutionSampler):
    """Any variant as an Optuna sampler, such as one written with `optuna_de.extending`.

    The arguments from `seed` on are as in `IMDESampler`, so `VariantSampler(IMDE(k=3))` picks the
    same trials as `IMDESampler(k=3)`.

    Args:
        variant: An `Algorithm`. When tuning, a population size that is `None` becomes 10, and
            other settings that are at their defaults take the preset's values.
        **settings: Settings of the variant that hold under either preset.

    Example:
        >>> import optuna
        >>> study = optuna.create_study(sampler=VariantSampler(JADE(p=0.2), seed=0))
        >>> study.optimize(lambda trial: trial.suggest_float("x", -5, 5) ** 2, n_trials=10)
    """

    def __init__(
        self,
        variant: Algorithm[Any],
        *,
        seed: int | None = None,
        n_trials: int | None = None,
        preset: Preset = "tuning",
        cost_aware: bool = False,
        noisy: bool | None = None,
        n_startup_trials: int | None = None,
        constraints_func: ConstraintsFunc | None = None,
        prior: Prior | None = None,
        source_studies: SourceStudies | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(variant, Algorithm):
            raise TypeError(
                f"variant must be an instance of an Algorithm, such as JADE(), not {variant!r:.60}."
            )
        if variant.standalone:
            raise ValueError(
                f"{variant.name} picks the parents of a whole generation itself, which a sampler "
                "cannot do: run it with minimize()."
            )
        check_setting_names(type(variant), settings)
        size = (
            {} if variant.population_size is None else {"population_size": variant.population_size}
        )
        chosen = changed_settings(variant) | size | settings
        super().__init__(locals(), preset_variant(type(variant), chosen, preset))

    def _spelt(self, given: dict[str, Any]) -> list[str]:
        arguments = (f"{name}={value!r}" for name, value in given.items() if value is not None)
        return [repr(self._plan.algorithm), *arguments]


def sampler_name(given: str | Algorithm[Any] | BaseSampler) -> str:
    """The name of a variant, or of a sampler's class unless it serves any variant."""
    if isinstance(given, VariantSampler):
        given = given._plan.algorithm
    if isinstance(given, str):
        return canonical_name(given)
    return given.name if isinstance(given, Algorithm) else type(given).__name__


def sampler_for_budget(
    variant: str | Algorithm[Any], seed: int, n_trials: int, cost_aware: bool = False
) -> EvolutionSampler:
    """The sampler of a variant or of its name, told the budget."""
    arguments: dict[str, Any] = {"seed": seed, "n_trials": n_trials, "cost_aware": cost_aware}
    if isinstance(variant, str):
        return SAMPLERS[canonical_name(variant)](**arguments)
    return VariantSampler(variant, **arguments)
