"""Seeded runs keep their numbers. The tuning preset and `screening=True` are free to improve."""

import numpy as np
import pytest

from tests.release import programs
from tests.release.contents import RELEASES, assert_holds, pinned


def partitions_by_sorting():
    """True with AVX2 or AVX-512, for up to 256 keys. The pinned archives are no larger."""
    keys = np.random.default_rng(0).random(100)
    return (keys.argpartition(75) == keys.argsort()).all()


@pytest.mark.parametrize("name", programs.VARIANTS)
def test_seeded_runs_and_paper_studies_keep_their_numbers(name):
    """`write_fixtures.py` says how to record the correction of a wrong result."""
    if name in ("EMPADE", "LSHADE", "MPEDE") and not partitions_by_sorting():
        pytest.skip("A full archive takes its order from argpartition, which varies by processor.")
    numbers = programs.seeded_numbers(name)
    for release in RELEASES:
        assert_holds(numbers, pinned(release, "numbers")[name], f"{name} of {release}")


@pytest.mark.parametrize("name", programs.VARIANTS)
def test_a_history_keeps_its_metric_names(release, name):
    assert set(pinned(release, "metrics")[name]) <= set(programs.metric_names(name))
