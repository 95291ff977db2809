"""A search's verdict, against values that are computed by hand."""

import math
import re

import numpy as np
import pytest
from sklearn.base import BaseEstimator

from optuna_de import DESearchCV, summarize


class Scripted(BaseEstimator):
    """Its score on split k is the kth of its row of the table."""

    def __init__(self, table, row):
        self.table, self.row = table, row

    def fit(self, X, y=None):
        return self

    def score(self, X, y=None):
        return self.table[self.row][int(X[0, 0])]


def searched(*table, test_ratio=0.5, race=False):
    """A search of all the rows, where the untuned model has the last."""
    splits = [(np.arange(3, 3 + round(1 / test_ratio)), np.array([k])) for k in range(3)]
    space, untuned = {"row": list(range(len(table)))}, Scripted(table, len(table) - 1)
    search = DESearchCV(
        untuned, space, n_trials=len(table), cv=splits, race=race, batch_size=1, random_state=0
    )
    return search.fit(np.arange(20.0)[:, None])


def verdict(*table, **options):
    return summarize(searched(*table, **options))


def gain(found):
    """The expected gain over the untuned model and its interval, as printed."""
    (line,) = [line for line in str(found).splitlines() if "untuned" in line]
    return [float(number) for number in re.findall(r"-?\d\.\d+", line)]


@pytest.mark.parametrize("test_ratio", [0.5, 0.1])
def test_a_clear_winner_has_nadeau_and_bengios_interval(test_ratio):
    found = verdict([0.7, 0.8, 0.9], [0.2, 0.31, 0.39], test_ratio=test_ratio)
    reach = 2.92 * 0.1 * math.sqrt(1 / 3 + test_ratio)
    assert found.interval == pytest.approx((0.8 - reach, 0.8 + reach), abs=1e-4)
    assert gain(found) == pytest.approx([0.5, 0.5 - reach / 10, 0.5 + reach / 10], abs=5e-4)


def test_the_better_of_two_close_candidates_loses_the_expected_maximum():
    found = verdict([0.7, 0.8, 0.9], [0.79, 0.79, 0.79])
    noise = 0.1 * math.sqrt((1 / 3 + 0.5) / 2)
    assert found.noise == pytest.approx(noise)
    assert found.expected_value == pytest.approx(0.8 - noise / math.sqrt(math.pi), abs=2e-3)
    assert gain(found)[0] == 0


def test_a_lead_that_the_winners_own_luck_explains_leaves_a_rival():
    """Each lead is 2.2 standard errors, and the best of nine leads by 1.05 on average."""
    found = verdict([0.7, 0.8, 0.9], *[[0.6, 0.6, 0.6]] * 8)
    assert found.expected_value == pytest.approx(0.8 - 1.485 * found.noise, abs=1e-3)
    assert found.noise == pytest.approx(0.1 * math.sqrt((1 / 3 + 0.5) / 2))


def test_scores_that_agree_by_chance_borrow_the_rivals_variance():
    low, high = verdict([0.8, 0.801, 0.802], [0.7, 0.8, 0.9], [0.9, 0.8, 0.7]).interval
    assert high - low > 0.3


def test_candidates_that_the_race_stopped_were_rivals_too():
    winner, untuned = [0.7, 0.8, 0.9], [0.79, 0.79, 0.79]
    stopped = [[0.7 - k / 1000] * 3 for k in range(1, 6)]
    raced = searched(winner, *stopped, untuned, race=True)
    assert (raced.cv_results_["n_folds"] < 3).sum() == 5
    assert summarize(raced).expected_value < verdict(winner, untuned).expected_value


def test_equal_scores_give_no_interval():
    found = verdict([1, 1, 1], [0, 0.1, 0])
    assert (found.expected_value, np.isnan(found.interval).all()) == (1, True)


def test_gains_that_agree_by_chance_do_not_beat_the_untuned_model():
    winner, untuned = [0.7, 0.8, 0.91], [0.6, 0.701, 0.809]
    expected, low, _ = gain(verdict(winner, [0.85, 0.7, 0.8], [0.8, 0.85, 0.7], untuned))
    assert low < 0 <= expected < 0.1


def test_splits_that_are_hard_for_all_do_not_make_a_poor_candidate_a_rival():
    assert verdict([0.1, 0.5, 0.9], [0.0, 0.401, 0.799]).expected_value == pytest.approx(0.5)
