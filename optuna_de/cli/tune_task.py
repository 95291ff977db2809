"""The task of `optuna-de tune`."""

from optuna_de.tables.tune import TableTask

__all__ = ["TableTask"]
