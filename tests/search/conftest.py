import types

import pytest
from sklearn.model_selection import _validation

from optuna_de.search import loop, search_cv
from tests.search.probes import Noisy


@pytest.fixture(autouse=True)
def _fresh_probe(monkeypatch):
    monkeypatch.setattr(Noisy, "fitted", [])
    monkeypatch.setattr(Noisy, "on_fit", None)


@pytest.fixture
def clock(monkeypatch):
    """A clock that only a fit moves, by `seconds(estimator)`."""
    clock = types.SimpleNamespace(now=0.0, seconds=lambda estimator: 1.0)
    clock.time = clock.monotonic = clock.perf_counter = lambda: clock.now

    def tick(estimator):
        clock.now += clock.seconds(estimator)

    for module in (_validation, loop, search_cv):
        monkeypatch.setattr(module, "time", clock)
    Noisy.on_fit = tick
    return clock
