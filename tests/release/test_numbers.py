"""Seeded runs keep their numbers. The tuning preset and `screening=True` are free to improve."""

import numpy as np
import pytest

from tests.release import programs, programs_0_2
from tests.release.contents import assert_holds, pinned

PROGRAMS = dict.fromkeys(programs.VARIANTS, programs)
PROGRAMS |= dict.fromkeys(programs_0_2.STANDALONE, programs_0_2)


def partitions_by_sorting():
    """True with AVX2 or AVX-512, for up to 256 keys. The pinned archives are no larger."""
    keys = np.random.default_rng(0).random(100)
    return (keys.argpartition(75) == keys.argsort()).all()


@pytest.mark.parametrize("name", PROGRAMS)
def test_seeded_runs_and_paper_studies_keep_their_numbers(name):
    """`write_fixtures.py` says how to record the correction of a wrong result."""
    if name in ("EMPADE", "LSHADE", "MPEDE") and not partitions_by_sorting():
        pytest.skip("A full archive takes its order from argpartition, which varies by processor.")
    assert_holds(PROGRAMS[name].seeded_numbers(name), pinned("numbers")[name], name)


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_history_keeps_its_metric_names(name):
    assert set(pinned("metrics")[name]) <= set(PROGRAMS[name].metric_names(name))
