"""The store of the studies under tuning/ does each run once, and loses none."""

import math
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from click.testing import CliRunner

from tuning.store import Run, Store, forget, runs_of

RUNS = runs_of({"ours": 2, "peer": 1}, ["a, b", "c"])


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "new" / "runs.csv", digits=3)


def test_an_interrupted_study_goes_on_with_the_runs_that_are_missing(store):
    done = []

    def measure(run):
        done.append(run)
        if len(done) == 3:
            raise KeyboardInterrupt
        return {"loss": run.seed + 1 / 3}

    with pytest.raises(KeyboardInterrupt):
        store.run_missing(RUNS, measure)
    store.run_missing(RUNS, measure)
    assert done == RUNS[:3] + RUNS[2:]
    assert store.read()["loss"].to_dict() == {run: [0.333, 1.33][run.seed] for run in RUNS}


def test_a_run_is_missing_until_it_has_the_figure_that_is_needed(store):
    store.add({RUNS[0]: {"short": math.inf}, RUNS[1]: {"long": math.nan}})
    assert store.missing(RUNS[:2], needs="long") == RUNS[:1]
    store.run_missing(RUNS[:2], lambda run: {"long": 1}, needs="long")
    assert store.read().loc[RUNS[0]].to_dict() == {"short": math.inf, "long": 1}


def test_two_workers_share_the_runs(store):
    done, both_are_running = [], Barrier(2, timeout=60)

    def measure(run):
        done.append(run)
        both_are_running.wait()
        return {"loss": 0}

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: Store(store.path).run_missing(RUNS, measure), range(2)))
    assert sorted(done) == sorted(RUNS) == list(store.read().index)


def test_forgetting_a_method_keeps_the_others(store):
    store.add({run: {"loss": 0} for run in RUNS})
    assert CliRunner().invoke(forget, ["our*", str(store.path)]).exit_code == 0
    assert list(store.read().index) == [Run("peer", "a, b", 0), Run("peer", "c", 0)]
