"""Optuna's own suite. The adapter is shared, so IMDE runs it under both presets."""

from functools import partial

import pytest
from optuna.testing import pytest_samplers as suite

from optuna_de import IMDESampler


@pytest.fixture
def make_imde(preset):
    return partial(IMDESampler, preset=preset, population_size=8)


class TestConformance(
    suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self, make_imde):
        return make_imde
