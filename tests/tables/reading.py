"""Runs `optuna-de` on a table.

`read` and `task_of` show the features and the folds, which no command prints. No other test
file here imports from `optuna_de.tables`.
"""

import inspect
import io
import json
import sys
from contextlib import redirect_stderr
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
from click.testing import CliRunner

from optuna_de.cli import main
from optuna_de.tables.dataset import Choices, read_dataset
from optuna_de.tables.raw import LIMITS as LIMITS  # tests lower them
from optuna_de.tables.raw import Format
from optuna_de.tables.tune import TableTask

# Before Click 8.2, the runner mixes standard error into standard output unless it is told not to.
_APART = {"mix_stderr": False} if "mix_stderr" in inspect.signature(CliRunner).parameters else {}


def _flushed(**arguments):
    """Nor does it flush standard error, as a process does."""
    try:
        main.main(**arguments)
    finally:
        sys.stderr.flush()


def invoke(command, exit_code=0):
    program = SimpleNamespace(name="optuna-de", main=_flushed)
    result = CliRunner(**_APART).invoke(program, command, catch_exceptions=False)
    assert result.exit_code == exit_code, result.stderr
    return result


def save(content, name="t.csv"):
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def dry_run(content, flags=""):
    return invoke(f"tune {save(content)} --target y --dry-run --json {flags}")


def plan(content, flags=""):
    return json.loads(dry_run(content, flags).stdout)


def refusal(content, flags=""):
    return invoke(f"tune {save(content)} --target y {flags}", exit_code=1).stderr.splitlines()[-1]


def _from_flags(kind, flags):
    return kind(**{field.name: flags[field.name] for field in fields(kind) if field.name in flags})


def read(content, target="sold", **flags):
    choices = _from_flags(Choices, flags | {"target": target})
    with redirect_stderr(io.StringIO()) as notes:
        data = read_dataset(save(content), _from_flags(Format, flags), choices)
    data.said = notes.getvalue().rpartition("Task:")[0]
    return data


def task_of(content, target="y", model="logistic", scoring=None, folds=5, test_size=0.2, **flags):
    return TableTask(read(content, target, **flags), model, scoring, folds, test_size, 0)


def csv_of(**columns):
    """A table of these columns, with a target `sold` unless one is given."""
    columns.setdefault("sold", [i // 2 % 2 for i in range(len(next(iter(columns.values()))))])
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in rows)


def kinds(data):
    return {name: reading.kind for name, reading in data.columns.items()}
