"""Names the package that a light install lacks, and the method that an older library does."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

_PACKAGES = {
    "charset_normalizer": "charset-normalizer",
    "mlflow": "mlflow-skinny",
    "sklearn": "scikit-learn",
}


@contextmanager
def naming_missing_packages(feature: str) -> Iterator[None]:
    """Says what to install if `feature` fails to import something."""
    try:
        yield
    except ModuleNotFoundError as error:
        # One with a message of its own, or for a part of a package that is there, says more.
        if not error.name or "." in error.name or not str(error).startswith("No module named"):
            raise
        package = _PACKAGES.get(error.name, error.name)
        raise ModuleNotFoundError(
            f"{feature} needs {package}, which is not installed: run `pip install {package}`.",
            name=error.name,
        ) from error


@dataclass(frozen=True)
class MissingMethod:
    """A class attribute that says why it is not there. `hasattr` still answers False."""

    message: str

    def __get__(self, instance: object, owner: type | None = None) -> NoReturn:
        raise AttributeError(self.message)
