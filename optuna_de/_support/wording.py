"""Wording that messages share."""

import sys

from tqdm.auto import tqdm


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def announce(line: str) -> None:
    """Tells the user something that is no fault, and so no warning. It spares a progress bar."""
    tqdm.write(line, file=sys.stderr)
