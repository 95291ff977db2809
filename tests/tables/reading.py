"""Reads a table as `optuna-de tune` does."""

from dataclasses import fields
from pathlib import Path

from optuna_de.tables.dataset import Choices, interpret
from optuna_de.tables.files import read_source
from optuna_de.tables.raw import Format


def save(content, name="t.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def read(content, target="sold", **flags):
    given, choices = (
        {field.name: flags[field.name] for field in fields(kind) if field.name in flags}
        for kind in (Format, Choices)
    )
    raw = read_source(save(content), [target], Format(**given))
    return interpret(raw, Choices(target, **choices))


def csv_of(**columns):
    """A table of these columns, with a target `sold` unless one is given."""
    columns.setdefault("sold", [i // 2 % 2 for i in range(len(next(iter(columns.values()))))])
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in rows)


def kinds(data):
    return {name: reading.kind for name, reading in data.columns.items()}


def said(data):
    return "\n".join(data.notes)
