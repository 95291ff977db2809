"""Models saved by version 0.1 import `ColumnReader` from here."""

from optuna_de.tables.pipeline import ColumnReader

__all__ = ["ColumnReader"]
