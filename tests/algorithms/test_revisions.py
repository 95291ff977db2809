"""A campaign does the stored runs of a corrected variant again."""

import pytest

from optuna_de import EMPADE, IMDE, JADE, MPEDE, Auto
from optuna_de.benchmarks import bench, classic


@pytest.mark.parametrize(
    ("algorithm", "is_reused"),
    [
        (MPEDE(p=0.05), False),
        (EMPADE(), False),
        (Auto(), False),
        (IMDE(), False),
        (IMDE(gini="shifted"), True),
        (JADE(), True),
    ],
    ids=repr,
)
def test_a_campaign_reuses_no_run_from_before_a_correction(algorithm, is_reused, monkeypatch):
    def seconds():
        options = {"max_evals": 60, "runs": 1, "report": False, "progress_bar": False}
        return bench(classic("sphere", 2), algorithm, **options).runs[0].seconds

    with monkeypatch.context() as released:
        released.setattr(type(algorithm), "revision", 0)
        stored = seconds()
    assert (seconds() == stored) == is_reused
