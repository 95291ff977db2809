import os
import pickle
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from numpy.random import RandomState
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

from tests.helpers import ROOT, run_python
from tests.search.probes import ROWS, Noisy, assert_same_results, search, study_names

CHECKED = 5  # a search that resumes scores its best candidate again


def interrupt_after(count):
    def on_fit(_):
        if len(Noisy.fitted) == count:
            Noisy.on_fit = None
            raise KeyboardInterrupt

    Noisy.on_fit = on_fit


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("storage", "race"), [("s.log", False), (Path("a b/s?.db"), True)])
def test_an_interrupted_search_ends_as_if_it_had_not_been(storage, race):
    scoring = {"main": lambda model, X: model.score(X), "size": lambda model, X: model.a}
    space = {"a": stats.expon(scale=4), "b": [(1, 2), (3,)]}
    options = {"race": race, "scoring": scoring, "return_train_score": True}
    whole = search(space, Noisy(limit=8), **options).fit(ROWS)
    needed, Noisy.fitted = len(Noisy.fitted), []
    stored = clone(whole).set_params(storage=storage)
    interrupt_after(needed - 3)
    with pytest.raises(KeyboardInterrupt):
        stored.fit(ROWS)
    assert 12 <= len(stored.study_.trials) < 16
    stored.fit(ROWS)
    assert needed <= len(Noisy.fitted) - CHECKED <= needed + 5
    assert stored.cv_results_.pop("params") == whole.cv_results_.pop("params")
    assert_same_results(stored, whole)


def test_ctrl_c_inside_a_write_waits_for_it(monkeypatch, clock):
    def fsync(file):
        if len(Noisy.fitted) == 10 and not pressed:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    clock.seconds = lambda _: 0
    stored, pressed = search(storage="s.log"), []
    monkeypatch.setattr(os, "fsync", fsync)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            stored.fit(ROWS)
    finally:
        after = signal.signal(signal.SIGINT, before)
    assert (len(stored.study_.trials), after) == (2, signal.default_int_handler)


def test_a_killed_search_loses_no_fit_that_took_a_while(clock):
    code = """
import itertools, os, time
from tests.search.probes import ROWS, Noisy, search
time.monotonic = itertools.count(step=2).__next__
Noisy.on_fit = lambda _: len(Noisy.fitted) < 13 or os._exit(0)
search(storage="s.log").fit(ROWS)
"""
    run_python(f"import sys; sys.path.insert(0, {str(ROOT)!r})" + code)
    resumed = search(storage="s.log").fit(ROWS)
    assert len(Noisy.fitted) == 16 * 5 - 13 + CHECKED
    assert_same_results(resumed, search().fit(ROWS))


def test_it_goes_on_after_a_timeout_and_with_more_trials(clock):
    options = {"storage": "s.log", "cv": KFold(5, shuffle=True)}
    assert len(search(timeout=12, **options).fit(ROWS).study_.trials) == 2
    first = search(n_trials=6, **options).fit(ROWS)
    assert len(Noisy.fitted) == 30 + CHECKED
    assert_same_results(search(n_trials=6, n_jobs=1, **options).fit(ROWS), first)
    more = search(n_trials=9, refit=True, **options).fit(ROWS)
    assert len(Noisy.fitted) == 46 + 3 * CHECKED
    assert more.cv_results_["params"][:6] == first.cv_results_["params"]
    assert len(pickle.loads(pickle.dumps(more)).study_.trials) == 9


def test_two_fits_of_one_search_at_once_share_its_trials():
    def meanwhile(_):
        Noisy.on_fit = None
        search(storage="s.log", n_trials=12).fit(ROWS)

    Noisy.on_fit = meanwhile
    assert_same_results(search(storage="s.log").fit(ROWS), search().fit(ROWS))


def test_nothing_that_changes_a_score_shares_a_study():
    changes = [
        {},
        {"param_distributions": {"a": stats.uniform(0, 9)}},
        {"param_distributions": {"a": stats.expon()}},
        {"param_distributions": {"a": stats.expon(scale=2)}},
        {"param_distributions": {"a": [1, 2, 3]}},
        {"param_distributions": {"a": [1, 2, 4]}},
        {"estimator__b": 1},
        {"cv": 2},
        {"scoring": lambda model, X: 1.0},
        {"scoring": lambda model, X: 2.0},
        {"scoring": {"a": lambda model, X: 1.0, "b": lambda model, X: 2.0}, "refit": False},
        {"scoring": {"b": lambda model, X: 2.0, "a": lambda model, X: 1.0}, "refit": False},
        {"return_train_score": True},
        {"random_state": 1},
        {"race": True},
        {"error_score": 0},
    ]
    for change in changes:
        search(storage="s.log", n_trials=1).set_params(**change).fit(ROWS)
    search(storage="s.log", n_trials=1).fit(ROWS + 1).fit(ROWS, ROWS[:, 0])
    assert len(study_names("s.log")) == len(changes) + 2


def test_a_search_whose_fits_all_failed_is_tried_again():
    def missing_file(_):
        raise FileNotFoundError

    Noisy.on_fit = missing_file
    with pytest.raises(ValueError, match="fits failed"):
        search(storage="s.log", n_trials=2).fit(ROWS)
    Noisy.on_fit = None
    again = search(storage="s.log", n_trials=2).fit(ROWS)
    assert_same_results(again, search(n_trials=2).fit(ROWS))


def test_a_splitter_with_a_generator_resumes():
    stored = search(storage="s.log", cv=KFold(5, shuffle=True, random_state=RandomState(0)))
    stored.fit(ROWS).fit(ROWS)
    assert len(Noisy.fitted) == 16 * 5 + CHECKED


def test_ctrl_c_ends_a_fit_that_would_swallow_it():
    def swallow(_):
        with suppress(KeyboardInterrupt):  # as scikit-learn's MLP does
            signal.raise_signal(signal.SIGINT)

    Noisy.on_fit = swallow
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            search().fit(ROWS)
    finally:
        after = signal.signal(signal.SIGINT, before)
    assert (Noisy.fitted, after) == ([], signal.default_int_handler)


def test_a_password_is_neither_shown_nor_pickled():
    url = "nodriver://ann:hunter2@127.0.0.1/db"
    for made in (search(storage=url), clone(search().set_params(storage=url))):
        assert made.storage == url
        nested = make_pipeline(made)
        shown = [repr(nested), nested._repr_html_(), f"{made.storage} {made.get_params()}"]
        assert "hunter2" not in f"{shown} {pickle.dumps([nested, made.get_params()])}"
        assert pickle.loads(pickle.dumps(made)).storage == "nodriver://ann@127.0.0.1/db"
        with pytest.raises(ValueError, match="Cannot open storage") as refusal:
            made.fit(ROWS)
        assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("scheme", ["postgresql+psycopg2", "mysql+pymysql", "nodriver"])
def test_a_missing_driver_is_named_as_such(scheme, monkeypatch):
    for driver in ("psycopg2", "pymysql"):
        monkeypatch.setitem(sys.modules, driver, None)
    with pytest.raises(ValueError, match=f"{scheme.split('+')[-1]}.*install the driver"):
        search(storage=f"{scheme}://127.0.0.1/db").fit(ROWS)


@pytest.mark.skipif("OPTUNA_DE_TEST_POSTGRES" not in os.environ, reason="needs PostgreSQL")
def test_postgresql():
    options = {"storage": os.environ["OPTUNA_DE_TEST_POSTGRES"], "race": True}
    search(n_trials=4, **options).fit(ROWS)
    assert_same_results(search(**options).fit(ROWS), search(race=True).fit(ROWS))


def test_a_bad_storage_is_refused_before_any_fit():
    Path("notes.db").write_text("These are no tables. " * 20)
    for storage, reason in ((".", "is a folder"), ("notes.db", "not a database")):
        with pytest.raises(ValueError, match=reason):
            search(storage=storage).fit(ROWS)
    assert not Noisy.fitted


def test_a_newer_format_is_refused():
    stored = search(storage="s.log", n_trials=1).fit(ROWS)
    Path("s.log").write_text(Path("s.log").read_text().replace('"format":1', '"format":9'))
    with pytest.raises(ValueError, match="upgrade"):
        stored.fit(ROWS)


def test_a_plain_search_imports_nothing_of_storage_or_tracking():
    code = """
import sys
from tests.search.probes import ROWS, search
search(n_trials=1).fit(ROWS)
print({"filelock", "mlflow", "optuna_de.search.stored", "optuna_de.tracking"} & set(sys.modules))
"""
    assert run_python(code).strip() == "set()"
