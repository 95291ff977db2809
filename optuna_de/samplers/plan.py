"""A sampler's checked settings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from optuna_de.algorithms.base import Algorithm
from optuna_de.algorithms.contract import is_built_in, stored_settings
from optuna_de.algorithms.registry import make_algorithm
from optuna_de.core.checks import check_choice, check_integer
from optuna_de.core.records import Setup

Preset: TypeAlias = Literal["tuning", "paper"]

SAMPLER_REVISION = 10
"""Rises when the tuning preset picks other trials, so that stored runs are done again."""

OPENING_TRIALS = 4  # of the tuning preset, before its model starts
_EXTRAS = ("cost_aware", "n_startup_trials", "noisy", "prior", "source_studies")


@dataclass(frozen=True)
class Plan:
    """All that decides, with a study's trials, what its population is."""

    algorithm: Algorithm[Any]
    preset: str
    seed: int | None
    n_trials: int | None
    cost_aware: bool = False
    n_startup_trials: int | None = None
    noisy: bool | None = None
    prior: list[str] | None = None  # in words; the sampler holds the guesses themselves
    source_studies: list[str] | None = None  # their names

    def __post_init__(self) -> None:
        check_choice("preset", self.preset, get_args(Preset))
        for name, lowest in (("seed", 0), ("n_trials", 1), ("n_startup_trials", 0)):
            if (value := getattr(self, name)) is not None:
                check_integer(name, value, lowest)
                object.__setattr__(self, name, int(value))  # a NumPy integer is not JSON
        for name in ("cost_aware", "noisy"):
            value = getattr(self, name)
            if not (isinstance(value, bool) or (name == "noisy" and value is None)):
                raise TypeError(f"{name} must be True or False, not {value!r}.")
            if value and not self.is_tuning:
                raise ValueError(
                    f'{name}=True needs the model that preset="paper" leaves out: drop one of them.'
                )
        if (self.prior or self.source_studies) and not self.is_tuning:
            raise ValueError(
                'prior and source_studies need the model that preset="paper" leaves out: drop '
                "them, or try a setting first with study.enqueue_trial."
            )
        if self.n_startup_trials is not None and not self.is_tuning:
            raise ValueError(
                'With preset="paper" the first population is drawn whole: set population_size '
                "and not n_startup_trials."
            )

    def startup(self, has_belief: bool) -> int:
        """How many settings the tuning preset draws before it breeds."""
        if self.n_startup_trials is not None:
            return max(self.n_startup_trials, not has_belief)
        return 0 if has_belief else OPENING_TRIALS

    @property
    def is_tuning(self) -> bool:
        return self.preset == "tuning"

    def setup(self, dim: int) -> Setup:
        settings = stored_settings(self.algorithm.resolved(max(dim, 1))) | self.extras()
        return Setup(self.algorithm.name, self.preset, self.seed, self.n_trials, settings)

    def to_json(self) -> dict[str, Any]:
        # The user's variant may bear any name, even one of ours.
        kind = {} if is_built_in(self.algorithm) else {"class": type(self.algorithm).__name__}
        return {
            "algorithm": self.algorithm.name,
            **kind,
            "settings": stored_settings(self.algorithm),
            "preset": self.preset,
            "seed": self.seed,
            "n_trials": self.n_trials,
        } | self.extras()

    def extras(self) -> dict[str, Any]:
        """The optional arguments that were given."""
        given = {name: getattr(self, name) for name in _EXTRAS}
        given["cost_aware"] = self.cost_aware or None
        return {name: value for name, value in given.items() if value is not None}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Plan | None:
        """The stored plan, or `None` if it is missing, damaged or of a variant of the user's."""
        if "class" in stored:
            return None
        try:
            algorithm = make_algorithm(stored["algorithm"], **stored["settings"])
            given = stored["preset"], stored["seed"], stored["n_trials"]
            return cls(
                algorithm, *given, **{name: stored[name] for name in _EXTRAS if name in stored}
            )
        except (KeyError, TypeError, ValueError):
            return None
