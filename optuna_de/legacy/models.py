"""The step with which the saved models of `optuna-de tune` read their rows."""

from __future__ import annotations

from typing import Any


def upgrade_column_reader(state: dict[str, Any]) -> dict[str, Any]:
    """Releases 0.1 to 0.3 stored no version, and a list or a mapping for each trait of a column.

    Release 0.1 had no units, code widths or source.
    """
    if "version" in state:
        return state
    unknown: dict[str, Any] = {"format": {"header": None}, "columns": [], "target": None}
    rest = state | {"source": state.get("source") or unknown}
    units, widths = (rest.pop(key, None) or {} for key in ("units", "code_widths"))
    kinds = dict.fromkeys(rest.pop("numeric"), "number")
    kinds |= dict.fromkeys(rest.pop("categorical"), "label")
    styles = {name: {"unit": units.get(name, ""), "code_width": widths.get(name)} for name in kinds}
    return rest | {"version": 2, "kinds": kinds, "styles": styles}
