from itertools import chain, repeat

import numpy as np
import pytest

from optuna_de.recheck import Probe, recheck


def probe(stored, *fresh):
    """It gives the `fresh` values in turn, and then the last for ever."""
    return Probe(stored, chain(fresh, repeat(fresh[-1])).__next__)


@pytest.mark.parametrize(
    ("stored", "fresh", "finding"),
    [
        (0.1, [0.1 + 1e-13], "same"),
        (0.1, [0.1 + 1e-8], "changed"),
        (1e-20, [2e-20], "changed"),
        (np.float32(0.1), [np.nextafter(np.float32(0.1), 1)], "same"),
        (1e6, [1e6 + 1], "changed"),
        ([np.nan, np.inf], [[np.nan, np.inf]], "same"),
        (np.nan, [1], "changed"),
        ([1, 2], [[1]], "changed"),
        (1, [1.2, 0.9], "noisy"),
        (1, [2, 2, 2, 1], "noisy"),
        (1, [2.001, 2.002], "shifted"),  # far beyond its noise
    ],
)
def test_findings(stored, fresh, finding):
    assert recheck([probe(stored, *fresh)], 1) == finding


def test_noise_at_another_probe_explains_a_difference():
    assert recheck([probe(1, 2), probe(5, 5, 6)], 1, repeated=2) == "noisy"
    assert recheck([probe(1, 2), probe(5, 5, 6)], 1, repeated=1) == "changed"


def test_code_that_now_fails_is_edited_and_may_yet_be_noisy():
    assert recheck([Probe(1, lambda: 1 / 0)], 1) == "shifted"
