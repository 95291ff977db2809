"""The key by which workers, retries and resumed studies find the same MLflow run."""

from __future__ import annotations

import hashlib
import uuid
from dataclasses import dataclass
from datetime import UTC, timedelta

from optuna import Study

KEY_TAG = "optuna_de.identity"
OLD_KEY_LENGTH = 64  # in version 0.1; today's are shorter, so a search can tell them apart
_ZONE_MINUTES = 15  # time zones differ by multiples of this,
_ZONE_STEPS = 26 * 4  # and by 26 hours at most


@dataclass(frozen=True)
class Identity:
    """A run's key, a hex digest.

    Attributes:
        is_shared: Whether another writer can have the same key.
        old_keys: Those under which version 0.1 may have logged the same thing.
        earliest_ms: A time before which it cannot have done so.
    """

    key: str
    is_shared: bool = True
    old_keys: frozenset[str] = frozenset()
    earliest_ms: int = 0

    @classmethod
    def unique(cls) -> Identity:
        return cls(uuid.uuid4().hex, is_shared=False)

    @classmethod
    def of_child(cls, parent_id: str, label: str) -> Identity:
        return cls(_digest(f"{parent_id} {label}"))

    @classmethod
    def of_study(cls, study: Study) -> Identity:
        """By its name and its start, since the name alone would confuse different storages."""
        name = study.study_name
        start = next((t.datetime_start for t in study.get_trials(False) if t.datetime_start), None)
        if start is None:
            return cls(_digest(name))
        # Optuna's times have no zone: a database gives the reader's, a pickle the writer's. What
        # is left over the quarter hour is the same in all, and is unique if it has microseconds.
        past_quarter = f"{start.minute % _ZONE_MINUTES}:{start.second}.{start.microsecond}"
        moment = past_quarter if start.microsecond else start.astimezone(UTC).isoformat()
        shifts = (
            timedelta(minutes=_ZONE_MINUTES * n) for n in range(-_ZONE_STEPS, _ZONE_STEPS + 1)
        )
        return cls(
            _digest(f"{name} {moment}"),
            old_keys=frozenset(
                _digest(f"{name} {start + shift}", OLD_KEY_LENGTH) for shift in shifts
            ),
            earliest_ms=int((start - timedelta(days=2)).timestamp() * 1000),
        )


def _digest(text: str, length: int = 32) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:length]
