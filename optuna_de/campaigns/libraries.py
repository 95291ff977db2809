"""Tells installed libraries from the user's own code."""

from __future__ import annotations

import site
import sys
import sysconfig
from functools import cache
from importlib.metadata import distribution, packages_distributions
from importlib.util import find_spec
from pathlib import Path

_distributions = cache(packages_distributions)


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
    return any(
        found.read_text("RECORD") and Path(place).is_relative_to(str(found.locate_file("")))
        for found in map(distribution, _distributions().get(package, ()))
    )


def versions(package: str) -> list[str]:
    """Of the distributions that provide it."""
    return sorted({distribution(name).version for name in _distributions().get(package, ())})
