"""A model of values that are partly luck: what each setting is worth, and how noisy a trial is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.screening.divergence import FEWEST_BELOW, beyond_cliff
from optuna_de.screening.models.fitting import Fit, squared_distances
from optuna_de.screening.models.gp import GaussianProcess, flat
from optuna_de.screening.models.transforms import LogGap
from optuna_de.screening.surrogate import prior_mean

FIRST_TRIALS, EARLY_TRIALS = 10, 20  # which show what an ordinary value is
_OFFSETS = (1.0, 4.0, 30.0)  # milder than the surrogate's, as a lucky best value magnifies noise
_FEWEST_LEADERS = 8
_MOST_LEVERAGE = 0.25  # so that a prediction rests on four trials or more
_LEAST_NOISE = -11.0  # the log of a share of the variance that is as good as none
_CLOSE_PAIRS, _BY_CHANCE = range(3, 13), 1e-4
_NEIGHBOURS, _SURE_DEVIATIONS = 3, 3.0  # on each side; luck gets that far once in 700 studies
_PRIOR_REPEATS, _COARSE_LUCK, _MOST_COARSE_LUCK = 2, 0.5, 0.85
ENOUGH_REPEATS = 3  # to say that they agree, as counts may tie by chance
_JITTER = 1e-9  # of the targets' deviation; a sum taken in another order differs by less


class Sample(NamedTuple):
    """Trials with a value, each in a row of its own.

    Attributes:
        values: With lower as better.
        keys: The same for trials that repeat a setting.
        is_extrapolated: Which values are only extrapolated, from a trial that was pruned.
        is_coarse: Whether all parameters have few values, so that neighbours may well differ.
        is_declared: Whether the user says that there is noise.
    """

    genes: Floats
    values: Floats
    keys: Indices
    is_extrapolated: Mask
    is_coarse: bool
    is_declared: bool


def diverged(values: Floats) -> Mask:
    """Which of the values, in order of time, lie beyond a cliff above the ordinary ones."""
    if len(values) <= FEWEST_BELOW:
        return np.zeros(len(values), dtype=bool)
    # A search that converges has cliffs among its best values too.
    return beyond_cliff(values, 1, float(np.median(values[:FIRST_TRIALS] - values.min())))


def has_ripples(genes: Floats, residuals: Floats) -> bool:
    """Whether trials that are neighbours along a parameter have like residuals, as luck would not.

    This is Moran's test on the ranks. It finds structure that is too fine for the process.
    """
    count, order = len(genes), genes.argsort(axis=0, kind="stable")
    ordered, links = np.take_along_axis(genes, order, axis=0), np.zeros((count, count))
    for lag in range(1, _NEIGHBOURS + 1):
        differ = ordered[lag:] > ordered[:-lag]  # ties and inactive parameters have no order
        np.add.at(links, (order[:-lag][differ], order[lag:][differ]), 1)
    links, ranks = links + links.T, residuals.argsort().argsort()
    scores = (ranks - ranks.mean()) / ranks.std()
    excess = scores @ links @ scores + links.sum() / (count - 1)
    return bool(excess > _SURE_DEVIATIONS * math.sqrt(2 * (links**2).sum()))


class NoiseModel:
    """A Gaussian process that tells a setting's worth from a trial's luck.

    What the smooth process leaves unexplained is its *nugget*. That is luck, or else a setting's
    own merit on a rough landscape. Repeats tell the two apart; without them it counts as luck,
    and on a coarse grid half of it does.

    Attributes:
        settings: For each trial, the first one with the same key.
        repeats: How many trials repeat an earlier one.
        has_differed: Whether one of those gave another value.
        is_fixed: Whether enough of them give the same value again.
        nugget: Its deviation, in targets.
        leverage: The weight of a good trial's own value in the process's prediction for it.
        luck: The share of the nugget's variance that is luck; 0 if no noise is seen.
        noise: The deviation of a trial's luck, in targets.
        trust: For each trial, the weight of its setting's own values beside the process.
        means: What each trial's setting is worth, in targets.
        deviations: How uncertain that is.

    Raises:
        ValueError: If the values are too few, or too much alike.
    """

    def __init__(
        self,
        sample: Sample,
        pending: Floats,
        categorical: Mask,
        fit: Fit | None,
        *,
        refit: bool,
        least_unit: float = 0.0,
    ) -> None:
        """A `least_unit` makes a model for reading slopes: differences far below that unit count
        for little, and no trend or rotation lends one parameter the effect of another."""
        count = len(sample.values)
        if (transform := LogGap.of(sample.values, _OFFSETS, least_unit)) is None:
            raise ValueError("The values tell too little apart.")
        self.process = process = GaussianProcess(
            np.concatenate([sample.genes, pending]),
            transform,
            categorical,
            fit,
            refit=refit,
            outliers=np.maximum(transform.outlier_weights(), sample.is_extrapolated),
            prior=flat if least_unit else prior_mean(categorical, count),
            may_rotate=not least_unit,
        )
        self.fit, self.predict, self.covariance = process.fit, process.predict, process.covariance
        self.values = process.transform.values

        _, firsts, groups, sizes = np.unique(sample.keys, True, True, True)
        self.settings: Indices = firsts[groups]
        smooth, unsure = self.predict(sample.genes)
        residuals = self.process.targets - smooth
        own = (np.bincount(groups, residuals) / sizes)[groups]
        ranked = np.lexsort((smooth, sample.is_extrapolated))
        leaders = ranked[: max(_FEWEST_LEADERS, count // 4)]
        self.nugget = math.sqrt(self.process.variance * math.exp(self.fit.scales[-1]))
        self.leverage = float(np.median(unsure[leaders]) / self.nugget) ** 2
        self.repeats, scatter = count - len(firsts), float(((residuals - own) ** 2).sum())
        self.has_differed = scatter > _JITTER**2
        self.is_fixed = self.repeats >= ENOUGH_REPEATS and not self.has_differed

        self.luck = _COARSE_LUCK if sample.is_coarse else 1.0
        if self.has_differed:
            seen = _PRIOR_REPEATS * self.luck + scatter / self.nugget**2
            # A variance from few repeats is often far too low.
            seen *= (1 + 2 / math.sqrt(self.repeats)) / (_PRIOR_REPEATS + self.repeats)
            self.luck = min(seen, _MOST_COARSE_LUCK if sample.is_coarse else 1.0)
            self.noise = math.sqrt(
                (_PRIOR_REPEATS * self.luck * self.nugget**2 + scatter)
                / (_PRIOR_REPEATS + self.repeats)
            )
        else:
            good = ranked[: count // 2]
            is_exact = self.leverage > _MOST_LEVERAGE or self.fit.scales[-1] < _LEAST_NOISE
            # Seeded noise repeats exactly and looks like signal, so noisy=True skips these tests.
            if not (is_exact or sample.is_declared):
                # Where no two settings tie, a single repeat does not agree by chance.
                is_exact = self.is_fixed or count > len(firsts) == len(np.unique(sample.values))
                is_exact = is_exact or self._is_smooth(sample.genes[good], residuals[good])
                is_exact = is_exact or has_ripples(sample.genes, residuals)
            self.luck *= not is_exact
            self.noise = self.nugget * math.sqrt(self.luck)
        self.trust: Floats = (1 - self.luck) / (1 - self.luck + self.luck / sizes[groups])
        self.means: Floats = smooth + self.trust * own
        merit = (1 - self.luck) * (1 - self.trust) * self.nugget**2
        self.deviations: Floats = np.sqrt(((1 - self.trust) * unsure) ** 2 + merit)

    @property
    def is_dominant(self) -> bool:
        """Whether noise hides the differences among the best trials."""
        return self.luck > 0 and self.leverage < _MOST_LEVERAGE

    def _is_smooth(self, genes: Floats, residuals: Floats) -> bool:
        """Whether the closest pairs of these trials agree far better than noise would let them."""
        points, (first, second) = self.process.scaled(genes), np.triu_indices(len(genes), 1)
        order = squared_distances(points, points)[first, second].argsort(kind="stable")
        pairs = order[: _CLOSE_PAIRS.stop]
        squares = (residuals[first[pairs]] - residuals[second[pairs]]) ** 2
        chances = chdtr(np.arange(len(pairs)) + 1, np.cumsum(squares) / (2 * self.nugget**2))
        return bool((chances[_CLOSE_PAIRS.start - 1 :] < _BY_CHANCE).any())
