"""The papers' experiments resume from their committed files, and are judged by a stated rule."""

from dataclasses import replace

import pandas as pd
import pytest

from optuna_de import DE, MPEDE
from optuna_de.benchmarks import Campaign, RunResult
from tuning.papers.protocol import Experiment
from tuning.papers.tables import describe, distance_from_paper, duels


@pytest.fixture
def experiment(tmp_path):
    methods = {"de": DE(), "mpede": MPEDE()}
    return Experiment("x", "classic", methods, 2, 300, ["sphere"], folder=tmp_path)


def test_runs_done_in_steps_equal_those_done_at_once(experiment):
    experiment.complete(["de"])
    assert (experiment.missing_runs(), experiment.campaign()) == (2, None)
    assert "INCOMPLETE, 2 runs" in describe(experiment)
    longer, at_once = replace(experiment, runs=3), replace(experiment, runs=3, name="y")
    longer.complete()
    at_once.complete()
    assert longer.campaign().runs == at_once.campaign().runs
    assert "de against each other method" in describe(longer)


def test_the_distance_from_a_paper_allows_for_its_rounding():
    paper = pd.DataFrame({"paper_mean": [315, 20, 20, 0, 0], "paper_std": [1e-12, 2, 2, 0, 0]})
    distances = distance_from_paper(pd.Series([315.4, 26.05, 17.95, 0, 1e-7]), paper)
    assert distances.tolist() == pytest.approx([0, 3, -1, 0, float("inf")])


def test_the_sign_test_is_exact_and_leaves_out_ties():
    errors = {"a": [0] * 6, "b": [1, 1, 1, 1, 1, 0], "twin": [0] * 6}
    runs = [RunResult(a, f"f{i}", 0, errors[a][i], 1, 0.0, []) for a in errors for i in range(6)]
    assert duels(Campaign(runs), "a")["sign test p"].tolist() == [2 / 2**5, 1]
