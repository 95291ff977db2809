import math

import numpy as np
import pytest

from optuna_de.verdict.folds import PairedFolds, Untuned


def folds_of(*rows, winner=0, test_ratio=0.5):
    scores = dict(enumerate(np.array(rows, dtype=float)))
    return PairedFolds(scores, winner, {}, {}, Untuned(scores[len(rows) - 1], {}), 2.0, test_ratio)


@pytest.mark.parametrize("test_ratio", [0.5, 0.1])
def test_a_clear_winner_has_nadeau_and_bengios_interval(test_ratio):
    folds = folds_of([0.7, 0.8, 0.9], [0.2, 0.31, 0.39], test_ratio=test_ratio)
    reach = 2.92 * 0.1 * math.sqrt(1 / 3 + test_ratio)
    assert folds.estimate().interval == pytest.approx((0.8 - reach, 0.8 + reach), abs=1e-4)
    assert folds.gain() == pytest.approx((0.5, 0.5 - reach / 10, 0.5 + reach / 10), abs=1e-4)


def test_the_better_of_two_close_candidates_loses_the_expected_maximum():
    folds = folds_of([0.7, 0.8, 0.9], [0.79, 0.79, 0.79])
    noise = math.sqrt((0.09**2 + 0.01**2 + 0.11**2) / 3 / 2 * 0.5)
    assert folds.estimate().noise == pytest.approx(noise)
    assert folds.estimate().value == pytest.approx(0.8 - noise / math.sqrt(math.pi), abs=2e-3)
    assert folds.gain()[0] == pytest.approx(0)


def test_candidates_that_the_race_stopped_were_rivals_too():
    rows, stopped = [[0.7, 0.8, 0.9], [0.79, 0.79, 0.79]], [[0.62, math.nan, math.nan]] * 5
    assert folds_of(rows[0], *stopped, rows[1]).estimate().value < folds_of(*rows).estimate().value


@pytest.mark.parametrize(("row", "test_ratio"), [([1, 1, 1], 0.5), ([0.7, 0.8, 0.9], math.nan)])
def test_equal_scores_or_unknown_sizes_give_no_interval(row, test_ratio):
    found = folds_of(row, [0, 0.1, 0], test_ratio=test_ratio).estimate()
    assert (found.value, np.isnan(found.interval).all()) == (pytest.approx(np.mean(row)), True)


def test_gains_that_agree_by_chance_do_not_beat_the_untuned_model():
    winner, untuned = [0.7, 0.8, 0.9], [0.6, 0.701, 0.799]
    gain, low, _ = folds_of(winner, [0.85, 0.7, 0.8], [0.8, 0.85, 0.7], untuned).gain()
    assert low < 0 <= gain < 0.1


def test_splits_that_are_hard_for_all_do_not_make_a_poor_candidate_a_rival():
    folds = folds_of([0.1, 0.5, 0.9], [0.0, 0.401, 0.799])
    assert folds.estimate().value == pytest.approx(0.5)
