"""Asks the user's code whether it still gives what was stored."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from optuna_de.core.arrays import Floats

Finding: TypeAlias = Literal["same", "noisy", "changed", "shifted"]
"""The last two are edits. "changed" also says that the code has shown itself free of noise."""

EDITS = frozenset({"changed", "shifted"})

MODEL_RTOL = 1e-7  # a fit's last digits depend on the number of threads
_FLOAT32_RTOL = 1e-5
_ATOL = 1e-11  # what is left where terms cancel


class Probe(NamedTuple):
    """Some stored numbers, and the call that computes them again."""

    stored: ArrayLike
    measure: Callable[[], ArrayLike]


def recheck(
    probes: Sequence[Probe],
    count: int,
    rtol: float = 1e-9,
    margin: float = 10.0,
    repeated: int = 1,
) -> Finding:
    """Measures the first `count` probes. If one differs, repeats tell noise from an edit.

    Args:
        margin: Noise explains a difference of up to so many times the widest that it has shown.
        repeated: So many probes must repeat themselves before an edit is believed, since a score
            in coarse steps can hide its noise at any one. 0 suits code known to have no noise.
    """
    sizes = np.abs(np.concatenate([_numbers(probe.stored) for probe in probes]))
    atol = _ATOL * min(sizes[np.isfinite(sizes)].max(initial=0.0), 1.0)
    for suspect in probes[:count]:
        fresh = _measured(suspect)
        if difference := _distance(_numbers(suspect.stored), fresh, rtol, atol):
            break
    else:
        return "same"
    if not repeated:
        return "changed"
    others = [probe for probe in probes if probe is not suspect][: repeated - 1]
    noises = []
    for probe in [suspect, suspect, *others, suspect]:
        first = fresh if probe is suspect else _measured(probe)
        noise = _distance(first, _measured(probe), rtol, atol)
        if noise and difference <= margin * noise:
            return "noisy"
        noises += [noise] * bool(len(first))
    return "changed" if noises and not any(noises) else "shifted"


def covering(first: Iterable[int], branches: Mapping[int, set[Hashable]]) -> list[int]:
    """The `first` trials, and then each that takes a branch which none before it took."""
    chosen = list(dict.fromkeys(first))
    seen = set().union(*(branches[number] for number in chosen))
    for number, taken in branches.items():
        if not taken <= seen:
            chosen.append(number)
            seen |= taken
    return chosen


def _numbers(values: ArrayLike) -> Floats:
    return np.asarray(values, dtype=float).ravel()


def _measured(probe: Probe) -> Floats:
    try:
        return _numbers(probe.measure())
    except Exception:  # it worked before; if the fault lasts, the new run reports it
        return np.empty(0)


def _distance(one: Floats, other: Floats, rtol: float, atol: float) -> float:
    """The largest difference that rounding does not explain; 0 if there is none."""
    if one.shape != other.shape:
        return math.inf
    with np.errstate(invalid="ignore", over="ignore"):
        is_single = (one == one.astype(np.float32)) & (one != one.round())
        rtols = np.where(is_single, _FLOAT32_RTOL, rtol)
        is_apart = ~np.isclose(other, one, rtols, atol, equal_nan=True)
        gaps = np.abs(one - other)[is_apart]
    return float(np.where(np.isnan(gaps), math.inf, gaps).max(initial=0.0))


def announce(line: str) -> None:
    """Reuse is never silent. It is no fault either, so this is no warning."""
    tqdm.write(line, file=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
