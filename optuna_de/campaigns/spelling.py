"""Algorithms with their settings as text, such as `imde:k=4`. It loads no numerical library."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

_ALIASES = {"n": "population_size"}


def parse_value(text: str) -> Any:
    """A number, true or false; anything else stays text."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def parse_assignment(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise ValueError(f"{text!r} must have the form NAME=VALUE, as in k=2.")
    return _ALIASES.get(name.lower(), name.lower()), value


def parse_algorithms(text: str) -> list[tuple[str, dict[str, Any]]]:
    """`imde:k=4:n=60,jade` as names with settings."""
    algorithms = []
    for part in filter(None, re.split(r"[,\s]+", re.sub(r"\s*:\s*", ":", text))):
        name, *assignments = part.split(":")
        if "=" in name:
            raise ValueError(f"{name} must follow its algorithm after a colon, as in imde:{name}.")
        settings = map(parse_assignment, assignments)
        algorithms.append((name, {setting: parse_value(value) for setting, value in settings}))
    return algorithms


def parse_algorithm(text: str) -> tuple[str, dict[str, Any]]:
    parsed = parse_algorithms(text)
    if len(parsed) != 1:
        raise ValueError(f"Give one algorithm here, such as imde or imde:k=4, not {text!r}.")
    return parsed[0]


def spelt(name: str, settings: Mapping[str, Any]) -> str:
    return ":".join([name, *(f"{setting}={value}" for setting, value in settings.items())])
