"""A corrected variant resumes its released checkpoints, and does its stored runs again."""

import shutil

import pytest

from optuna_de import EMPADE, IMDE, JADE, MPEDE, minimize
from optuna_de.benchmarks import bench, classic
from tests.helpers import FIXTURES, sphere


def resume(**settings):
    algorithm = MPEDE(population_size=12, **settings)
    return minimize(sphere, [(-5, 5)] * 2, algorithm, max_evals=120, seed=0, checkpoint="run.npz")


@pytest.mark.parametrize("settings", [{}, {"p": 0.05}])
def test_a_released_mpede_checkpoint_resumes_with_either_default(settings):
    shutil.copy(FIXTURES / "checkpoints_v1" / "mpede.npz", "run.npz")
    with pytest.raises(ValueError, match=r"p=0\.05, not 0\.2"):
        resume(p=0.2)
    assert resume(**settings).nfev == resume(**settings).nfev == 120


def test_a_new_checkpoint_with_the_old_default_belongs_to_another_run():
    resume(p=0.05)
    with pytest.raises(ValueError, match=r"p=0\.05, not 0\.04"):
        resume()


@pytest.mark.parametrize(
    ("algorithm", "is_reused"),
    [
        (MPEDE(p=0.05), False),
        (EMPADE(), False),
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
