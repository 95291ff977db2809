from functools import partial
from itertools import chain, repeat

import numpy as np
import pytest

from optuna_de._support.recheck import EDITS, Probe, recheck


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


NOISES = {
    "heavy tails": lambda rng: rng.lognormal(0, 2),
    "one in ten differs": lambda rng: float(rng.random() < 0.1),
    "one in ten is NaN": lambda rng: np.nan if rng.random() < 0.1 else rng.normal(),
}


@pytest.mark.parametrize(
    ("noise", "is_steady"), [*((name, False) for name in NOISES), ("one in ten differs", True)]
)
def test_rare_noise_is_seldom_taken_for_an_edit(noise, is_steady):
    draw = partial(NOISES[noise], np.random.default_rng(0))
    checks = ([Probe(draw(), draw) for _ in range(10)] for _ in range(300))
    findings = [recheck(probes, 10, repeated=4, is_steady=is_steady) for probes in checks]
    assert sum(finding in EDITS for finding in findings) <= (15 if is_steady else 2)


@pytest.mark.parametrize(
    ("edited", "is_steady", "cost"),
    [(range(10), False, 10), (range(10), True, 3), ([6], False, 66), ([], False, 10)],
)
def test_only_an_edit_of_few_points_costs_many_repeats(edited, is_steady, cost):
    calls = []
    probes = [Probe(0, lambda n=n: calls.append(n) or n in edited) for n in range(10)]
    assert recheck(probes, 10, repeated=4, is_steady=is_steady) == ("changed" if edited else "same")
    assert len(calls) == cost


def test_code_that_now_fails_is_edited_and_may_yet_be_noisy():
    assert recheck([Probe(1, lambda: 1 / 0)], 1) == "shifted"
