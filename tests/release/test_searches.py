"""The searches that the releases pickled or stored predict, resume and serve as sources."""

import pytest
from sklearn.base import clone

from tests.release import programs, programs_0_2, programs_0_3
from tests.release.contents import assert_holds, contents, read_by, stored_by_releases, unpickled


@stored_by_releases("search", "search-sampler")
def test_a_fitted_search_predicts_and_fits_again(folder, release, name, stored):
    search, (x, y) = unpickled(release, name), programs.search_rows()
    assert_holds(contents(search), stored["search"])
    assert search.predict(x).tolist() == stored["predictions"]
    assert "n_trials=12" in repr(search)
    for again in (clone(search), search):
        table = again.set_params(n_trials=4).fit(x, y).cv_results_
        assert table.keys() >= stored["search"]["cv_results_"].keys()
        assert len(table["params"]) == len(again.study_.trials) == 4


@stored_by_releases("search")
def test_a_pickled_search_learns_from_its_fits(folder, release, name):
    search = unpickled(release, name)
    winner = search.best_params_
    search.set_params(warm_start=True, n_trials=1).fit(*programs.search_rows())
    assert search.best_params_ == pytest.approx(winner)


@stored_by_releases("warm-search")
def test_a_pickled_search_keeps_its_earlier_fits(folder, release, name, stored):
    search = unpickled(release, name)
    assert_holds(contents(search), stored)
    search.set_params(n_trials=1).fit(*programs.search_rows())
    assert search.best_params_["C"] != search.estimator.C  # where a cold start would begin


@stored_by_releases("search-*.*")
def test_a_stored_search_redoes_no_candidate(folder, name, stored):
    case = name.removeprefix("search-")
    assert_holds(contents(programs_0_2.stored_search(case, 6)), stored)  # with its fits' times
    further = contents(programs_0_2.stored_search(case, 8))["study_"]
    assert len(further) == 8
    assert_holds(further[:6], stored["study_"])


@stored_by_releases("stored-warm-search")
def test_a_stored_search_with_sources_redoes_no_candidate(folder, stored):
    further = contents(programs_0_3.warm_search(39, 6))["study_"]
    assert len(further) == 6
    assert_holds(further[:4], stored["study_"])


@stored_by_releases("search-own.log")
def test_a_stored_search_is_kept_but_not_reused_after_an_edit(folder, stored):
    assert programs_0_2.stored_search("own.log", 6, shift=1).best_score_ > 1
    assert_holds(contents(programs_0_2.stored_search("own.log", 6)), stored)


@stored_by_releases("search-raced.db")
def test_a_search_with_other_settings_leaves_a_stored_one_alone(folder, release, name):
    raced = programs_0_2.stored_search("raced.db", 6)
    others = [
        clone(raced).set_params(race=False, **change).fit(*programs.search_rows())
        for change in ({"random_state": 1}, {"cv": 2}, {"algorithm": "jade"})
    ]
    plain = programs_0_2.stored_search("plain.db", 6)
    assert plain.study_.study_name not in [other.study_.study_name for other in others]
    assert_holds(contents(plain), read_by(release)["search-plain.db"])
