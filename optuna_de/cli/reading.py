"""The options that say how a table is read, for `tune` and `predict`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from optuna_de.cli.shared import options

if TYPE_CHECKING:
    from optuna_de.tables.raw import Format

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}

format_options = options(
    click.option("--encoding", help="[default: detected]"),
    click.option("--delimiter", help="One character, 'tab' or 'space'.  [default: detected]"),
    click.option("--decimal", type=click.Choice([".", ","]), help="[default: detected]"),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether a row names the columns. Without one they are 1, 2, 3...",
    ),
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, by its name or number."),
    click.option(
        "--na", multiple=True, metavar="TEXT", help="Another spelling of a missing value."
    ),
)


def given_format(given: Mapping[str, Any]) -> Format:
    from optuna_de.tables.raw import Format

    delimiter = _DELIMITER_NAMES.get(given["delimiter"], given["delimiter"])
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError("--delimiter must be one character other than a quote, 'tab' or 'space'.")
    return Format(given["encoding"], delimiter, given["decimal"], given["header"], given["sheet"])
