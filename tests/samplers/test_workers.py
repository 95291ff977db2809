import os
import threading
import time
import uuid
from collections import Counter
from pathlib import Path

import numpy as np
import optuna
import pytest
from optuna.storages import InMemoryStorage, JournalStorage
from optuna.storages.journal import JournalFileBackend
from optuna.trial import TrialState

from optuna_de import IMDESampler
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.study import history
from tests.helpers import start_python, wait_until
from tests.samplers.objectives import bowl, configurations, members, mixed, run, unplanned_repeats


def wide(trial):
    return sum((trial.suggest_float(f"x{i}", -5, 5) - 1) ** 2 for i in range(12))


def test_threads_get_distinct_points_and_none_waits(make):
    together = threading.Barrier(8, timeout=60)

    def objective(trial):
        value = wide(trial)
        together.wait()
        return value

    study = optuna.create_study(sampler=make())
    study.optimize(objective, 40, n_jobs=8)
    assert unplanned_repeats(study) == 0


def test_threads_repeat_nothing_in_a_small_space(make_tuning):
    def objective(trial):
        value = trial.suggest_int("a", 0, 7) + trial.suggest_int("b", 0, 7)
        time.sleep(0.005)
        return value

    study = run(make_tuning(), objective, 1)  # threads that meet a parameter together may collide
    study.optimize(objective, 39, n_jobs=8)
    assert unplanned_repeats(study) == 0


def test_large_batches_told_in_any_order(make_each):
    study, rng = optuna.create_study(sampler=make_each()), np.random.default_rng(0)
    for _ in range(3):
        trials = [study.ask() for _ in range(26)]
        values = [wide(trial) for trial in trials]
        for index in rng.permutation(26):
            study.tell(trials[index], values[index])
    assert unplanned_repeats(study) == 0
    assert members(study).values.min() == study.best_value


def test_a_straggler_counts_however_late(make):
    study = run(make(), bowl, 15)
    straggler = study.ask()
    bowl(straggler)
    study.optimize(bowl, 30)
    study.tell(straggler, -1)
    assert members(study).values.min() == -1


def test_one_write_per_trial_and_one_read(make, monkeypatch):
    writes, reads = Counter(), Counter()

    class CountingStorage(InMemoryStorage):
        def set_trial_system_attr(self, trial_id, key, value):
            writes[trial_id] += 1
            super().set_trial_system_attr(trial_id, key, value)

    def counted(trial, read=history.read_metadata):
        reads[trial.number] += trial.state.is_finished()
        return read(trial)

    monkeypatch.setattr(history, "read_metadata", counted)
    run(make(), mixed, 30, storage=CountingStorage())
    assert set(writes.values()) == {1}
    assert max(reads[number] for number in range(12, 29)) == 1


WORKER = """
import sys, time, optuna
from pathlib import Path
from optuna_de.samplers.variants import SAMPLERS
from tests.samplers.test_workers import open_storage, studies, wide
url, prefix, role = sys.argv[1:]
storage = open_storage(url)
loaded = [optuna.load_study(study_name=n, storage=storage, sampler=s) for n, s in studies(prefix)]
if role == "victim":
    for study in loaded:
        study.optimize(wide, 2)
        wide(study.ask())
    Path("mid-trial").touch()
    time.sleep(600)
for study in loaded:
    study.optimize(wide, 3)
while not Path("killed").exists():
    time.sleep(0.05)
for study in loaded:
    study.optimize(wide, 3)
"""


def open_storage(url):
    return (
        optuna.storages.RDBStorage(url) if "://" in url else JournalStorage(JournalFileBackend(url))
    )


def studies(prefix):
    """Only the shared adapter uses the storage, so a few variants stand for all."""
    for name, preset in (("imde", "tuning"), ("mide", "tuning"), ("mpede", "paper")):
        yield f"{prefix}-{name}", SAMPLERS[name](seed=0, population_size=12, preset=preset)


@pytest.mark.parametrize("backend", ["journal", "postgres"])
def test_four_processes_of_which_one_is_killed(backend):
    url = "journal.log" if backend == "journal" else os.environ.get("OPTUNA_DE_TEST_POSTGRES")
    if not url:
        pytest.skip(
            "No PostgreSQL server: set OPTUNA_DE_TEST_POSTGRES to its URL, as .ci/run does."
        )
    prefix, storage = uuid.uuid4().hex, open_storage(url)
    for name, _ in studies(prefix):
        optuna.create_study(study_name=name, storage=storage)
    victim, *others = (start_python(WORKER, url, prefix, role) for role in ["victim", *"123"])
    try:
        wait_until(Path("mid-trial").exists)
        victim.kill()
        Path("killed").touch()
        assert [worker.wait(240) for worker in others] == [0, 0, 0]
    finally:
        for worker in (victim, *others):
            worker.kill()

    for name, sampler in studies(prefix):
        study = optuna.load_study(study_name=name, storage=storage, sampler=sampler)
        study.optimize(wide, 4)
        assert Counter(t.state for t in study.trials) == {
            TrialState.COMPLETE: 24,
            TrialState.RUNNING: 1,
        }
        assert unplanned_repeats(study) == 0
        assert study.trials[-1].system_attrs["optuna_de"]["generation"] >= 1


def test_a_wrapper_that_fixes_a_parameter():
    def objective(trial):
        return trial.suggest_int("a", 0, 19) + trial.suggest_int("fixed", 0, 99)

    study = run(
        optuna.samplers.PartialFixedSampler({"fixed": 7}, IMDESampler(seed=0)), objective, 20
    )
    assert len(set(configurations(study))) == 20
