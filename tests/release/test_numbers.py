"""Seeded runs keep their numbers. The tuning preset and `screening=True` are free to improve."""

import pytest

from tests.release import programs
from tests.release.contents import assert_holds, pinned


@pytest.mark.parametrize("name", programs.VARIANTS)
def test_seeded_runs_and_paper_studies_keep_their_numbers(name):
    """`write_fixtures.py` says how to record the correction of a wrong result."""
    assert_holds(programs.seeded_numbers(name), pinned("numbers")[name], name)


@pytest.mark.parametrize("name", programs.VARIANTS)
def test_a_history_keeps_its_metric_names(name):
    assert set(pinned("metrics")[name]) <= set(programs.metric_names(name))
