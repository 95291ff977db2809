import math

import moocore
import numpy as np
import pytest

from optuna_de.screening.acquisition import HypervolumeImprovement
from optuna_de.screening.divergence import diverged, typical_of
from optuna_de.screening.trade_offs import TradeOff


class LogNormal:
    """A model whose value is log-normal about the row's own gene."""

    unit, logs = 1.0, staticmethod(lambda values: np.log(np.maximum(values, 1e-30)))

    def __init__(self, axis, deviation):
        self.axis, self.deviation, self.transform = axis, deviation, self

    def unstandardised(self, mean, deviation):
        return mean, deviation

    def predict(self, genes):
        return np.log(genes[:, self.axis]), np.full(len(genes), self.deviation)


def mean_gain(front, reference, point, deviation, floor=-np.inf):
    rng, models = np.random.default_rng(0), [LogNormal(i, deviation) for i in range(len(point))]
    box = front, reference, np.full(len(point), floor)
    gains = [HypervolumeImprovement(models, *box, rng)(point[None]) for _ in range(50)]
    return np.exp(gains).mean() * np.prod(reference - front.min(axis=0))


def test_a_sure_gain_by_hand():
    front, reference = np.array([[1.0, 3], [3, 1]]), np.array([4.0, 4])
    assert mean_gain(front, reference, np.array([1.5, 2]), 1e-6) == pytest.approx(1.5, 0.01)
    assert mean_gain(front, reference, np.array([3.5, 2]), 1e-6) < 1e-100


def test_nothing_is_gained_below_a_floor():
    front, reference = np.array([[1.0, 3], [3, 1]]), np.array([4.0, 4])
    for point in ([0.5, 2], [2, 0.5]):  # as good as (1, 2) or (2, 1), and a strip of 0.5 by 2
        for floor, gain in ((-np.inf, 3), (1.0, 2)):
            found = mean_gain(front, reference, np.array(point), 1e-6, floor)
            assert found == pytest.approx(gain, 0.02)


def test_results_at_a_floor_do_not_make_the_ordinary_ones_failures():
    usual = [[0.5 + 0.1 * i, 2.0 + i] for i in range(10)]
    at_zero = [[error, 1.0 + i] for i, error in enumerate([0, 1e-17, 2e-17, 6e-17, 9e-17])]
    results = np.array([*usual, *at_zero, [1e9, 5]])
    assert diverged(results, typical_of(results)).tolist() == [False] * 15 + [True]
    turn = TradeOff.drawn(results, np.ones(16, bool), results[10:11], 0, np.random.default_rng(0))
    assert not turn.wasted(results[:15]).any()
    assert turn.at_floor(results).tolist() == [True, False]
    counts = np.vstack([results, usual[3]])
    assert turn.at_floor(counts).tolist() == [False, False]


def test_an_unsure_gain_against_sampling():
    front, reference, point = 3 - 2 * np.eye(3), np.full(3, 4.0), np.array([2.0, 2.5, 2.0])
    draws = point * np.exp(0.2 * np.random.default_rng(1).standard_normal((2000, 3)))
    volumes = [moocore.hypervolume(np.vstack([front, draw]), ref=reference) for draw in draws]
    expected = np.mean(volumes) - moocore.hypervolume(front, ref=reference)
    assert math.isclose(mean_gain(front, reference, point, 0.2), expected, rel_tol=0.05)


def test_a_cliff_is_a_failure_unless_it_buys_something():
    usual = [[0.5 - 0.01 * i, 1 + i] for i in range(8)]
    for others, is_failure in (
        ([[1e9, 3], [1e7, 5]], True),
        ([[999, 0], [999, 0]], True),  # a penalty, returned at once
        ([[0.1, 900], [0.2, 700]], False),  # a slow kind of model, and a better one
    ):
        assert diverged(np.array(usual + others)).tolist() == [False] * 8 + [is_failure] * 2


def test_a_quick_failure_is_wasted_in_all_but_the_far_turns():
    usual = [[0.5 - 0.01 * i, 1 + i] for i in range(10)]
    diverging, at_chance = (
        [[1e9, 0.1], [1e7, 0.2]],
        [[0.9 + i / 1e4, 0.4 - i / 10] for i in range(4)],
    )
    for failures in (diverging, at_chance):
        results = np.array(usual + failures)
        is_random = np.ones(len(results), dtype=bool)
        near, far = (
            TradeOff.drawn(results, is_random, results, n, np.random.default_rng(0)) for n in (0, 2)
        )
        assert near.wasted(results).tolist() == [False] * 10 + [True] * len(failures)
        assert not far.wasted(results).any()
