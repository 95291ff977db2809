"""What the readers of every format share: what they are told, and how large a table may be."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass

import pandas as pd

from optuna_de._support.wording import announce

LIMITS = {"MB": 200, "cells": 50_000_000, "columns": 100_000}


@dataclass(frozen=True)
class Format:
    """What the user has said about a file. None leaves the matter to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None


def check_limits(*, size: int = 0, cells: int = 0, columns: int = 0) -> None:
    """Each reader counts as it goes, so that a refusal comes early. `size` is in bytes."""
    for (unit, limit), count in zip(LIMITS.items(), (size / 2**20, cells, columns), strict=True):
        if count > limit:
            raise ValueError(
                f"The table, unpacked, is over the limit of {limit:,} {unit}: use a part of it."
            )


def distinct_names(header: list[str]) -> list[str]:
    """pandas names blank and repeated columns, so that its frames suit a saved model."""
    csv.writer(line := io.StringIO(), quoting=csv.QUOTE_ALL).writerow(header)
    names = list(pd.read_csv(io.StringIO(line.getvalue()), skip_blank_lines=False))
    for old, new in zip(header, names, strict=True):
        if old and old != new:
            announce(f"A further column called {old!r} becomes {new!r}.")
    return names
