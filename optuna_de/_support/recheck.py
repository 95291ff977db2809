"""Asks the user's code whether it still gives what was stored."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from optuna_de.core.arrays import Floats

Finding: TypeAlias = Literal["same", "noisy", "changed", "shifted"]
"""The last two are edits. "changed" also says that the code has shown no noise."""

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
    patience: int = 50,
    is_steady: bool = False,
) -> Finding:
    """Measures the first `count` probes. If one differs, repeats tell noise from an edit.

    Args:
        margin: Noise explains a difference of up to so many times the widest that it has shown.
        repeated: So many probes must repeat themselves before an edit is believed, since a score
            in coarse steps can hide its noise at any one.
        patience: A difference that few probes share may be rare noise in the stored value, so it
            must outlast so many more repeats. One draw in ten escapes 50 with a chance of 0.5%.
        is_steady: The code has shown no noise before, so three differences need no repeats.
    """
    sizes = np.abs(np.concatenate([_numbers(probe.stored) for probe in probes]))
    atol = _ATOL * min(sizes[np.isfinite(sizes)].max(initial=0.0), 1.0)
    distance = partial(_distance, rtol=rtol, atol=atol)
    for differing in probes[:count]:
        fresh = _measured(differing)
        if difference := distance(_numbers(differing.stored), fresh):
            break
    else:
        return "same"
    others = [probe for probe in probes if probe is not differing][: repeated - 1]
    if is_steady and all(distance(_numbers(p.stored), _measured(p)) for p in others[:2]):
        return "changed"
    noises: list[float] = []
    gaps: list[float] = []

    def is_explained(probe: Probe) -> bool:
        first = fresh
        if probe is not differing:
            gaps.append(distance(_numbers(probe.stored), first := _measured(probe)))
        noise = distance(first, _measured(probe))
        noises.extend([noise] * bool(len(first)))
        return bool(noise) and difference <= margin * noise

    if any(map(is_explained, [differing, differing, *others, differing])):
        return "noisy"
    explained = margin * max(noises) if any(noises) else 0.0
    is_widespread = sum(gap > explained for gap in gaps) > max(len(gaps) / 2, 2)
    if not is_widespread and any(map(is_explained, [differing] * patience)):
        return "noisy"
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
    """Says what was reused. That is no fault, so this is no warning."""
    tqdm.write(line, file=sys.stderr)
