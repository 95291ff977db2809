"""The one form of our pickles: a subclass's attributes, and ours as versioned data under a key."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

_KEY = "_optuna_de"


def versioned_state(
    attributes: Mapping[str, Any], own: Collection[str], version: int, data: Mapping[str, Any]
) -> dict[str, Any]:
    """The `attributes`, with the `data` in place of our `own`."""
    others = {name: value for name, value in attributes.items() if name not in own}
    return others | {_KEY: {"version": version, **data}}


def split_state(
    owner: object, state: Mapping[str, Any], newest: int
) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The attributes and the data. The data is `None` in a pickle without a version."""
    attributes = dict(state)
    data = attributes.pop(_KEY, None)
    if data and data["version"] > newest:
        raise ValueError(
            f"This {type(owner).__name__} was pickled in format {data['version']}, and this "
            f"optuna-de reads formats up to {newest}: upgrade optuna-de to load it."
        )
    return attributes, data
