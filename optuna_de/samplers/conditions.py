"""Guesses which parameters a configuration will use, from those that past trials used."""

from __future__ import annotations

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Mask

_MOST_SWITCHES = 32  # the parameters with the fewest values are tried as switches
_INACTIVE = -1.0


class Conditions:
    """Finds, for each conditional parameter, a discrete one whose value alone switches it off."""

    def __init__(self, shown: Floats, discrete: Mask) -> None:
        active = ~np.isnan(shown)
        unexplained = active.any(axis=0) & ~active.all(axis=0)
        self._rules: list[tuple[int, Floats, Mask]] = []
        if not unexplained.any():
            return
        switches = np.where(active, shown, _INACTIVE)
        values = {
            column: np.unique(switches[:, column]) for column in np.flatnonzero(discrete).tolist()
        }
        # A switch is in use more often than what it switches, so this puts parents first.
        uses = active.sum(axis=0)
        for column in sorted(values, key=lambda c: (-uses[c], len(values[c])))[:_MOST_SWITCHES]:
            has_value = (switches[:, column] == values[column][:, None]).astype(float)
            on, off = has_value @ active > 0, has_value @ ~active > 0
            explained = unexplained & (uses < uses[column]) & ~(on & off).any(axis=0)
            if explained.any():
                self._rules.append((column, values[column], off & explained))
                unexplained &= ~explained

    @property
    def switches(self) -> Indices:
        return np.array([column for column, _, _ in self._rules], dtype=np.intp)

    def masked(self, shown: Floats) -> Floats:
        """A copy of `shown` with NaN for the genes that are known to be switched off."""
        masked = shown.copy()
        for column, values, off in self._rules:
            has_value = np.nan_to_num(masked[:, column], nan=_INACTIVE)[:, None] == values
            masked[has_value.astype(float) @ off > 0] = np.nan
        return masked
