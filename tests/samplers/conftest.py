from functools import partial

import pytest

from optuna_de.samplers.variants import SAMPLERS


def _maker(name, preset):
    """The paper preset gets a small population, so that short studies reach several generations."""
    return partial(
        SAMPLERS[name], seed=0, preset=preset, population_size=12 if preset == "paper" else None
    )


@pytest.fixture(params=["tuning", "paper"])
def preset(request):
    return request.param


@pytest.fixture(params=SAMPLERS)
def make_each(request, preset):
    return _maker(request.param, preset)


@pytest.fixture(params=["imde", "another"])
def make(request, preset):
    """For what the shared adapter decides: one with groups, one that shrinks, one with an elite."""
    another = "mide" if preset == "paper" else "de-edm"
    return _maker("imde" if request.param == "imde" else another, preset)


@pytest.fixture(params=["imde", "mide"])
def make_tuning(request):
    return _maker(request.param, "tuning")


@pytest.fixture
def budget(preset):
    """Enough trials to get far closer than random search would."""
    return 60 if preset == "tuning" else 400
