"""A stored search is checked before it is reused, and outlives kills, full disks and company."""

import itertools
import json
import multiprocessing
import os
import re
import signal
import time
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
import sqlalchemy
from optuna.storages.journal import JournalFileBackend
from scipy import stats
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.metrics import make_scorer, roc_auc_score
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.tree import ExtraTreeClassifier, ExtraTreeRegressor

from tests.search.probes import ROWS, Noisy, assert_same_results, search, study_names

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def small(storage="s.log", **options):
    return search(**{"n_trials": 4, "cv": 2, "storage": storage} | options)


def test_an_edited_scorer_starts_anew_and_taking_the_edit_back_resumes(capsys):
    def best(shift):
        found = small(scoring=lambda model, X: model.score(X) + shift).fit(ROWS)
        return found.best_score_, capsys.readouterr().err

    first, said = best(0)
    assert said == ""
    edited, said = best(1)
    assert edited == pytest.approx(first + 1)
    assert said.startswith("Starting a new search")
    assert [best(0)[0], best(1)[0]] == [first, edited]
    names = study_names("s.log")
    assert names == [names[0], f"{names[0]}-2"]
    assert best(1)[1].startswith(f"Reused 4 candidates of the stored search {names[1]}")


@pytest.mark.filterwarnings("ignore:Scoring failed", "ignore:One or more")
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("error_score", ["raise", np.nan])
def test_a_search_resumes_once_a_mistake_in_its_scorer_is_taken_back(error_score, noise, capsys):
    rng = np.random.default_rng(0)

    def best(divisor):
        scoring = lambda model, X: 1 / divisor + model.score(X) + noise * rng.random()  # noqa: E731
        return small(scoring=scoring, error_score=error_score).fit(ROWS).best_score_

    first = best(1)
    for _ in range(2):
        with suppress(ZeroDivisionError, ValueError):
            best(0)
    capsys.readouterr()
    assert best(1) == first
    assert capsys.readouterr().err.startswith("Reused 4 candidates")
    assert len(study_names("s.log")) == (1 if error_score == "raise" else 2)


@pytest.mark.parametrize("fold", range(5))
def test_an_edit_that_moves_one_score_of_the_best_is_seen(fold):
    for shift in (0, 1e-3):
        scoring = {"main": Noisy.score, "other": lambda _, X: shift * (X[0, 0] == 2 * fold)}  # noqa: B023
        small(scoring=scoring, cv=5, n_trials=2).fit(ROWS)
    assert len(study_names("s.log")) == 2


def test_the_check_keeps_to_the_timeout(clock):
    options = {"cv": 10, "n_trials": 1}
    small(scoring=lambda *_: 0.0, **options).fit(ROWS)
    Noisy.fitted = []
    small(scoring=lambda *_: 0.0, timeout=5, **options).fit(ROWS)
    assert len(Noisy.fitted) == 2
    Noisy.fitted = []
    assert small(scoring=lambda *_: 1.0, timeout=5, **options).fit(ROWS).best_score_ == 1
    assert len(Noisy.fitted) == 2 + 2 + 10  # a search always waits for its first score


class Scaled:
    def __init__(self, factors):
        self._factors, self.calls = factors, 0

    def __call__(self, model, X):
        self.calls += 1
        return np.random.default_rng().random()

    def score(self, model, X):
        return self(model, X)


@pytest.mark.parametrize(
    "scorer",
    [Scaled, lambda k: Scaled(k).score, lambda k: partial(lambda *_, k: Scaled(k)(*_), k=k)],
    ids=["object", "method", "partial"],
)
def test_a_noisy_scorer_is_known_by_its_arguments(scorer):
    first = scorer([1])
    for scoring in (first, scorer([2]), first):
        small(scoring=scoring, n_trials=1).fit(ROWS)
    assert len(study_names("s.log")) == 2


def test_a_response_method_and_a_column_selector_are_known(capsys):
    table, labels = pd.DataFrame({"a": range(8), "b": range(8)}), np.arange(8) % 2

    def said(pattern="a", method="predict"):
        columns = make_column_transformer(("passthrough", make_column_selector(pattern)))
        scoring = make_scorer(roc_auc_score, response_method=method)
        model = make_pipeline(columns, ExtraTreeClassifier())
        small(space={}, estimator=model, scoring=scoring).fit(table, labels)
        return capsys.readouterr().err

    assert said() == ""
    assert "differs in estimator." in said(pattern="b")
    assert "differs in scoring." in said(method="predict_proba")
    assert said().startswith("Reused")


def test_each_unseeded_part_gets_a_seed_of_its_own_so_that_an_edit_is_seen():
    X = np.random.default_rng(0).random((40, 3))
    members = [
        ("own", ExtraTreeRegressor(random_state=7)),
        ("a", ExtraTreeRegressor()),
        ("b", "drop"),
    ]
    options = {"space": {"b": [ExtraTreeRegressor()]}, "estimator": VotingRegressor(members)}

    def fit(storage, shift=0):
        scoring = lambda model, X, y: model.score(X, y) + shift  # noqa: E731
        return small(storage, scoring=scoring, refit=True, **options).fit(X, X.sum(axis=1))

    first = fit("s.log")
    own, a, b = (member.random_state for member in first.best_estimator_.estimators_)
    assert (own, None in (a, b), a == b) == (7, False, False)
    assert first.best_params_["b"].random_state is members[1][1].random_state is None
    assert fit("other.log").best_score_ == first.best_score_
    assert fit("s.log", shift=1e-3).best_score_ == pytest.approx(first.best_score_ + 1e-3)


def test_a_splitter_inside_the_estimator_gets_a_seed():
    X = np.random.default_rng(0).random((40, 3))
    model = StackingRegressor([("tree", ExtraTreeRegressor())], cv=KFold(2, shuffle=True))
    first, second = (small(f"{n}.log", space={}, estimator=model).fit(X, X[:, 0]) for n in (1, 2))
    assert first.best_score_ == second.best_score_
    assert model.cv.random_state is None


def test_a_study_that_stored_no_seed_goes_on_unseeded():
    """As those of release 0.3 do. With a seed, the noise in their scores would pass for an edit."""
    X = np.random.default_rng(0).random((40, 3))
    stored = small(space={"max_depth": range(1, 9)}, estimator=ExtraTreeRegressor(), refit=True)
    first = stored.fit(X, X.sum(axis=1)).best_score_
    lines = Path("s.log").read_text().splitlines(keepends=True)
    Path("s.log").write_text("".join(line for line in lines if "optuna_de.seed" not in line))
    assert stored.fit(X, X.sum(axis=1)).best_score_ == first
    assert stored.best_estimator_.random_state is None


def test_a_new_search_says_what_differs_from_the_nearest(capsys):
    small(race=True, random_state=1).fit(ROWS + 2)
    small().fit(ROWS)
    capsys.readouterr()
    small(estimator=Noisy(b=1)).fit(ROWS + 1)
    assert "the nearest stored one differs in estimator, X. " in capsys.readouterr().err


def test_a_noisy_search_resumes_unchecked(capsys):
    rng = np.random.default_rng(0)
    stored = small(scoring=lambda model, X: rng.random())
    assert stored.fit(ROWS).best_score_ == stored.fit(ROWS).best_score_
    assert "unchecked" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("kind", [optuna.samplers.RandomSampler, optuna.samplers.QMCSampler])
def test_one_of_optunas_samplers_repeats_no_candidate_when_it_resumes(kind):
    stored = small(algorithm=kind(seed=0)).fit(ROWS)
    assert len(set(stored.set_params(n_trials=8).fit(ROWS).cv_results_["param_a"])) == 8


def test_a_search_that_stops_at_any_write_ends_as_one_never_stopped(monkeypatch):
    """A journal's first lines are all that a kill leaves, with a part of the next or without."""
    space = [{"a": stats.uniform(0, 10), "b": range(5), "limit": [20, 30]}, {"a": range(9)}]
    options = {"space": space, "n_trials": 12, "race": True}
    monkeypatch.setattr(os, "fsync", lambda file: None)
    whole = small("whole.log", **options).fit(ROWS)
    lines = Path("whole.log").read_bytes().splitlines(keepends=True)
    starts = [n for n, line in enumerate(lines) if json.loads(line)["op_code"] == 4]
    # The writes that open the study, and those from the drawing of its last batch on.
    for count in [*range(starts[1]), *range(starts[10], len(lines), 2)]:
        Path(f"{count}.log").write_bytes(b"".join(lines[:count]) + lines[count][: count % 3 * 9])
        assert_same_results(small(f"{count}.log", **options).fit(ROWS), whole)
    theirs = optuna.storages.JournalStorage(JournalFileBackend(f"{count}.log"))
    assert len(optuna.load_study(study_name=None, storage=theirs).trials) == 12


def test_a_candidate_may_have_been_stopped_by_a_later_one():
    """As happens when another process has scored the leader."""
    stored = small(race=True, cv=5, n_trials=12)
    stopped = stored.fit(ROWS).cv_results_["n_folds"].argmin()
    winner, fold = stored.best_index_, stopped % 5
    assert stopped < winner
    journal = Path("s.log")
    journal.write_text(re.sub(r'(?<="stopped_by":)\d+', str(winner), journal.read_text()))
    results = stored.fit(ROWS).cv_results_
    gap = results[f"split{fold}_test_score"][winner] - results[f"split{fold}_test_score"][stopped]
    assert results["mean_test_score"][stopped] == pytest.approx(stored.best_score_ - gap)


def test_a_journal_that_was_appended_to_after_a_torn_line_opens():
    first = small().fit(ROWS)
    with Path("s.log").open("ab") as journal:
        journal.write(b'{"op_code":8,"wor' + Path("s.log").read_bytes().splitlines(True)[0])
    Path("s.log.lock").symlink_to("s.log")  # as Optuna's backend leaves it when it is killed
    further = small(n_trials=6).fit(ROWS).cv_results_
    assert further["params"][:4] == first.cv_results_["params"]
    assert small(n_trials=6).fit(ROWS).cv_results_["params"] == further["params"]


@pytest.mark.parametrize("text", ["my notes", "my notes\n"])
def test_another_file_is_not_taken_for_a_torn_journal(text):
    Path("s.log").write_text(text)
    with pytest.raises(ValueError, match="is no journal"):
        small().fit(ROWS)
    assert Path("s.log").read_text() == text


def in_processes(*calls):
    """Their exit codes."""
    processes = [multiprocessing.get_context("fork").Process(target=call) for call in calls]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
        process.kill()
    return [process.exitcode for process in processes]


@needs_fork
def test_the_locks_of_a_killed_process_are_free(monkeypatch):
    def killed_in_a_write():
        os.fsync = lambda file: len(Noisy.fitted) < 3 or os.kill(os.getpid(), signal.SIGKILL)
        small().fit(ROWS)

    assert in_processes(killed_in_a_write) == [-signal.SIGKILL]
    monkeypatch.setattr("time.sleep", None)
    assert_same_results(small().fit(ROWS), small(None).fit(ROWS))


@pytest.fixture(params=["s.log", "s.db", "postgresql"])
def empty_storage(request):
    if request.param != "postgresql":
        yield request.param
        return
    if "OPTUNA_DE_TEST_POSTGRES" not in os.environ:
        pytest.skip("needs PostgreSQL")
    url = sqlalchemy.make_url(os.environ["OPTUNA_DE_TEST_POSTGRES"])
    options = {"isolation_level": "AUTOCOMMIT", "poolclass": sqlalchemy.NullPool}
    server, name = sqlalchemy.create_engine(url, **options), f"test_{uuid.uuid4().hex}"
    with server.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
    yield url.set(database=name).render_as_string(hide_password=False)
    with server.connect() as connection:
        connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")


@needs_fork
def test_processes_that_start_together_score_n_trials_in_all(empty_storage):
    def note(model):
        with Path("fits").open("a") as fits:
            fits.write(f"{model.a}\n")

    def work():
        Noisy.on_fit = note
        assert len(small(empty_storage, n_trials=10).fit(ROWS).cv_results_["params"]) == 10

    assert in_processes(work, work, work) == [0] * 3
    fits = Path("fits").read_text().split()
    assert len(set(fits)) == 10
    assert len(fits) <= 10 * 2 + 2 * 2  # two of the processes check two fits
    assert len(study_names(empty_storage)) == 1


@needs_fork
def test_processes_with_other_code_do_not_share_a_search():
    def work(shift):
        scores = small(scoring=lambda model, X: shift).fit(ROWS).cv_results_["mean_test_score"]
        assert set(scores) == {shift}

    assert in_processes(lambda: work(1), lambda: work(2)) == [0, 0]


@needs_fork
def test_the_candidates_of_a_stuck_process_are_taken_over(monkeypatch):
    def stuck():
        Noisy.on_fit = lambda _: len(Noisy.fitted) < 3 or os.kill(os.getpid(), signal.SIGSTOP)
        small().fit(ROWS)

    process = multiprocessing.get_context("fork").Process(target=stuck)
    process.start()
    try:
        os.waitpid(process.pid, os.WUNTRACED)
        monkeypatch.setattr(time, "monotonic", itertools.count(step=10).__next__)
        assert_same_results(small().fit(ROWS), small(None).fit(ROWS))
    finally:
        process.kill()
        process.join()


def test_a_database_without_locks_keeps_the_candidates_that_two_searches_draw_at_once():
    class Slow(optuna.samplers.RandomSampler):
        def sample_independent(self, study, trial, *asked):
            if trial.number == 1 and others:
                others.pop().fit(ROWS)
            return super().sample_independent(study, trial, *asked)

    options = {"storage": "sqlite:///file:s.db?uri=true", "batch_size": 1}
    others = [small(algorithm=Slow(1), n_trials=2, **options)]
    fitted = small(algorithm=Slow(0), **options).fit(ROWS)
    stored = optuna.load_study(study_name=None, storage="sqlite:///s.db").trials
    assert [trial.params for trial in stored] == fitted.cv_results_["params"]
    assert [trial.value for trial in stored] == fitted.cv_results_["mean_test_score"].tolist()
    assert len({trial.value for trial in stored}) == 4


@needs_fork
@pytest.mark.parametrize("storage", ["s.log", "s.db"])
def test_a_full_disk_is_named_and_the_search_goes_on_later(storage):
    def without_room():
        import resource

        size = 1_000 + Path(storage).stat().st_size * (storage == "s.log")
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))  # cuts a write as a full disk does
        with pytest.raises(OSError, match="Cannot write to storage, as the disk is full"):
            small(storage, n_trials=8).fit(ROWS)

    small(storage).fit(ROWS)
    assert in_processes(without_room) == [0]
    assert_same_results(small(storage, n_trials=8).fit(ROWS), small(None, n_trials=8).fit(ROWS))


def test_a_read_only_database_is_named():
    small("s.db").fit(ROWS)
    with pytest.raises(OSError, match="is read-only"):
        small("sqlite:///file:s.db?mode=ro&uri=true", n_trials=8).fit(ROWS)
