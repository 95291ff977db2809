"""Lets old pickles and saved models find the classes that they name, wherever those now are.

The package imports this module first, so it must stay light.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_RETIRED = "legacy.modules:Retired"

# "module:Name" stands for one name, and "module" for all its others. An entry is followed only
# if the name is missing, and may lead to another entry.
_MOVED = {
    # Stored by 0.1.
    "benchmarks.campaign": "campaigns.campaign",
    "benchmarks.classic_functions": "problems.classic_functions",
    "benchmarks.classic_suite": "problems.classic_suite",
    "benchmarks.engineering_suite": "problems.engineering_suite",
    "benchmarks.external_suites": "problems.external_suites",
    "benchmarks.meta_tuning": "campaigns.meta_tuning",
    "benchmarks.problem": "problems.problem",
    "benchmarks.runs": "campaigns.job",
    "search.pipeline": "tables.pipeline",
    # Stored by 0.1 and 0.2, in an optimizer.
    "core.population:Brood": _RETIRED,
    "core.population:Children": _RETIRED,
    "core.promise": _RETIRED,
    "optimize.generations": _RETIRED,
    "optimize.polish:Line": _RETIRED,
    "optimize.polish:Polish": _RETIRED,
    "optimize.run": _RETIRED,
    # Stored by 0.2 and 0.3, as the record that a callback was given.
    "optimize.result:Snapshot": "optimize.result:CallbackRecord",
    # Stored by 0.3, in a variant's settings.
    "core.adaptation": "core.operators",
    # Stored by 0.3, in a summary.
    "samplers.space:Space": _RETIRED,
    "samplers.space:_Choices": _RETIRED,
    "samplers.table:Table": _RETIRED,
    "screening.features:Features": _RETIRED,
    "screening.gaussian_process:GaussianProcess": _RETIRED,
    "screening.gaussian_process:Trend": _RETIRED,
    "screening.hyperparameters:Fit": _RETIRED,
    "screening.noise:NoiseModel": _RETIRED,
    "screening.noise:Sample": _RETIRED,
    "screening.targets:GapScale": _RETIRED,
    "screening.warping:LogWarp": _RETIRED,
    "screening.warping:OrderWarp": _RETIRED,
    "screening.warping:Warping": _RETIRED,
}
_OLD_MODULES = {f"optuna_de.{old.partition(':')[0]}" for old in _MOVED}


class Retired:
    """Stands in for a class that is gone, and keeps what was pickled of its instance.

    The attributes become its own. The fields of a named tuple, or of a frozen dataclass with
    slots, are its `items`.
    """

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> Retired:
        instance = super().__new__(cls)
        if items:
            instance.items = items
        return instance

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, list):
            self.items = tuple(state)
            return
        for attributes in state if isinstance(state, tuple) else [state]:  # a dict, and slots
            vars(self).update(attributes or {})


def _moved(module: str, name: str) -> Any:
    old = module.removeprefix("optuna_de.")
    new = _MOVED.get(f"{old}:{name}") or _MOVED.get(old)
    if new is None or name.startswith("__"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    new_module, _, new_name = new.partition(":")
    return getattr(import_module(f"optuna_de.{new_module}"), new_name or name)


class _OldModules(MetaPathFinder, Loader):
    """Imports each module of the table, or an empty one in its place, with its moved names."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _OLD_MODULES:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader_state, spec.loader = spec.loader, self
        return spec

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        if loader := module.__spec__.loader_state:
            module.__loader__ = module.__spec__.loader = loader
            loader.exec_module(module)
        vars(module).setdefault("__getattr__", partial(_moved, module.__name__))


def serve_moved_names() -> None:
    sys.meta_path.insert(0, _OldModules())
