"""Tells installed libraries from the user's own code."""

from __future__ import annotations

import site
import sys
import sysconfig
from functools import cache
from importlib.metadata import Distribution, distribution, packages_distributions
from importlib.util import find_spec
from pathlib import Path

_distributions = cache(packages_distributions)


def _providers(package: str) -> list[Distribution]:
    return [distribution(name) for name in _distributions().get(package, ())]


@cache
def is_library(package: str) -> bool:
    """An editable install is the user's own code, since it changes while its version does not."""
    if package == "optuna_de" or package in sys.builtin_module_names:
        return True
    try:
        spec = None if package == "__main__" else find_spec(package)
    except (ImportError, ValueError):
        return False
    if spec is None:
        return False
    place = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    if place == "frozen" or any(Path(place).is_relative_to(home) for home in homes):
        return True
    # Layered environments and `pip install --target` keep libraries elsewhere.
    installed = [found for found in _providers(package) if found.read_text("RECORD")]
    folders = [Path(str(found.locate_file(""))).resolve() for found in installed]
    return any(Path(place).resolve().is_relative_to(folder) for folder in folders)


def versions(package: str) -> list[str]:
    """Of the distributions that provide it."""
    return sorted({found.version for found in _providers(package)})
