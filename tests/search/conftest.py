import time
import types

import pytest

from tests.search.probes import Noisy


@pytest.fixture(autouse=True)
def _fresh_probe(monkeypatch):
    monkeypatch.setattr(Noisy, "fitted", [])
    monkeypatch.setattr(Noisy, "on_fit", None)


@pytest.fixture
def clock(monkeypatch):
    """A clock that only a fit moves, by `seconds(estimator)`."""
    clock = types.SimpleNamespace(now=0.0, seconds=lambda estimator: 1.0)

    def tick(estimator):
        clock.now += clock.seconds(estimator)

    for name in ("time", "monotonic", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: clock.now)
    Noisy.on_fit = tick
    return clock
