"""A search's whole space: one dict of parameters, or a choice among several.

A *setting* holds the estimator's own names and values. A trial holds it *encoded*: a value can be
an index or a quantile, and with several dicts the parameter "space" chooses the branch.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from optuna import Trial
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from optuna_de.search.distributions import NO_MATCH, Axis, axis_of
from optuna_de.search.own_settings import equivalents

_BRANCH = "space"


class Encoding(NamedTuple):
    """A setting, in the terms of one branch.

    Attributes:
        nearest: The trial's parameters that come nearest to it.
        inexact: For those that do not give the setting's number, a value just beside the nearest.
        lacking: The estimator's parameters for whose value the branch has nothing.
    """

    nearest: dict[str, Any]
    inexact: dict[str, float]
    lacking: list[str]


class SearchSpace:
    """Translates between a trial's parameters and the estimator's."""

    def __init__(self, given: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        dicts = [given] if isinstance(given, Mapping) else given
        if not dicts or not all(isinstance(entry, Mapping) for entry in dicts):
            raise TypeError("param_distributions must be a dict, or a list of one or more dicts.")
        self._has_choice = len(dicts) > 1
        self._branches: list[dict[str, Axis]] = []  # each by the names that a trial has
        self._names: dict[str, str] = {}
        for branch, entry in enumerate(dicts):
            self._branches.append({})
            for name in entry:
                axis = axis_of(name, entry[name])
                key = f"{branch}/" * self._has_choice + f"{name}{axis.suffix}"
                self._branches[branch][key], self._names[key] = axis, name
        self._axes = {key: axis for axes in self._branches for key, axis in axes.items()}

    def size(self) -> float:
        """The number of different candidates."""
        return sum(math.prod(axis.size() for axis in axes.values()) for axes in self._branches)

    def signature(self) -> list[Any]:
        """Equal for two spaces that decode every trial alike."""
        return [{self._names[k]: axes[k].signature() for k in axes} for axes in self._branches]

    def names(self) -> dict[str, str]:
        """The estimator's name for each of a trial's parameters.

        The choice among several dicts is named after a parameter that each of them fixes.
        """
        fixed = [[self._names[k] for k in axes if axes[k].size() == 1] for axes in self._branches]
        shared = (name for name in fixed[0] if all(name in each for each in fixed))
        return {_BRANCH: next(shared, _BRANCH)} | self._names

    def unbounded(self, key: str) -> BaseDistribution:
        """The distribution of a trial's parameter. A range is widened to hold any number."""
        own = self._branch_choice() if key not in self._axes else self._axes[key].distribution
        return own if isinstance(own, CategoricalDistribution) else FloatDistribution(-1e308, 1e308)

    def _branch_choice(self) -> CategoricalDistribution:
        return CategoricalDistribution(range(len(self._branches)))

    def branch_of(self, encoded: Mapping[str, Any]) -> int | None:
        return encoded.get(_BRANCH) if self._has_choice else 0

    def _axes_of(self, encoded: Mapping[str, Any]) -> dict[str, Axis]:
        branch: Any = self.branch_of(encoded)
        return self._branches[branch] if branch in range(len(self._branches)) else {}

    def _choice(self, value: Any) -> dict[str, Any]:
        return {_BRANCH: value} if self._has_choice else {}

    def suggest(self, trial: Trial) -> dict[str, Any]:
        """The trial's setting."""
        branches = list(range(len(self._branches)))
        encoded = (
            {_BRANCH: trial.suggest_categorical(_BRANCH, branches)} if self._has_choice else {}
        )
        for key, axis in self._axes_of(encoded).items():
            encoded[key] = suggest(trial, key, axis.distribution)
        return self.decode(encoded)

    def decode(self, encoded: Mapping[str, Any]) -> dict[str, Any]:
        """The setting of a trial that has these parameters."""
        axes = self._axes_of(encoded)
        return {self._names[key]: axis.decode(encoded[key]) for key, axis in axes.items()}

    def distributions(self, encoded: Mapping[str, Any]) -> dict[str, BaseDistribution]:
        """Those that `suggest` gives a trial on this branch."""
        own = {key: axis.distribution for key, axis in self._axes_of(encoded).items()}
        return self._choice(self._branch_choice()) | own

    def varying(self, encoded: Mapping[str, Any]) -> dict[str, Any]:
        """Without the parameters that have one value, about which no sampler is asked."""
        return {k: v for k, v in encoded.items() if k not in self._axes or self._axes[k].size() > 1}

    def encode(self, setting: Mapping[str, Any], X: Any) -> Encoding:
        """On the branch that suits it best. It may be partial, or encoded already."""
        found = {
            branch: self._encode(axes, setting, X) for branch, axes in enumerate(self._branches)
        }
        misfits = {
            branch: (len(lacking), -len(nearest), len(inexact))
            for branch, (nearest, inexact, lacking) in found.items()
            if nearest or lacking
        }
        branch = min(misfits, key=misfits.__getitem__, default=0)
        nearest, inexact, lacking = found[branch]
        nearest |= self._choice(branch) if nearest else {}
        return Encoding(self.varying(nearest), self.varying(inexact), lacking)

    def _encode(self, axes: dict[str, Axis], setting: Mapping[str, Any], X: Any) -> Encoding:
        nearest, inexact, lacking = encoding = Encoding({}, {}, [])
        for key, axis in axes.items():
            if (name := self._names[key]) in setting:
                code, is_exact = axis.encode(equivalents(name, setting[name], X))
                if code is NO_MATCH:
                    lacking.append(name)
                    continue
                nearest[key] = code
                if not is_exact:
                    inexact[key] = axis.beside(code)
            elif key in setting and axis.is_code(setting[key]):
                nearest[key] = setting[key]
        return encoding

    def nearest_to(self, own: Mapping[str, Any], X: Any = None) -> dict[str, Any]:
        """An estimator's `own` settings, encoded; nothing if they all lie outside the space.

        A number outside its range moves to the nearest value. Any other is left to the sampler.
        """
        best: dict[str, Any] = {}
        best_fit = (0.0, 0.0)
        for branch, axes in enumerate(self._branches):
            nearest, inexact, _ = self._encode(axes, own, X)
            # A branch that lacks one of the settings may well be for another kind of model.
            inside = len(nearest) - len(inexact)
            fit = (len(nearest) / len(axes), inside / len(axes)) if axes else (1.0, 1.0)
            if fit[1] and fit > best_fit:
                best, best_fit = nearest | self._choice(branch), fit
        return best

    def moved(self, encoded: Mapping[str, Any], own: Mapping[str, Any], X: Any) -> list[str]:
        """The estimator's parameters that the branch of `encoded` cannot give their `own` value."""
        axes = self._axes_of(encoded)
        nearest, inexact, _ = self._encode(axes, own, X)
        return [self._names[key] for key in axes if key not in nearest or key in inexact]


def suggest(trial: Trial, name: str, distribution: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return trial.suggest_categorical(name, distribution.choices)
    suggest: Any = (
        trial.suggest_int if isinstance(distribution, IntDistribution) else trial.suggest_float
    )
    return suggest(
        name, distribution.low, distribution.high, step=distribution.step, log=distribution.log
    )
