"""Studies under Optuna's pruners, on three kinds of learning curve with a known optimum."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from optuna import Trial, TrialPruned, pruners

from tuning.benchmark.awkward import Bowl, Loss, floats, luck

CURVES = ("parallel", "crossing", "noisy")
PRUNERS: dict[str, Callable[[], pruners.BasePruner]] = {
    "median": pruners.MedianPruner,
    "percentile": partial(pruners.PercentilePruner, 25.0),
    "halving": pruners.SuccessiveHalvingPruner,
    "hyperband": pruners.HyperbandPruner,
    "wilcoxon": pruners.WilcoxonPruner,
}
PAIRS = [f"{pruner}+{curve}" for pruner in PRUNERS for curve in CURVES]
_FOLD_NOISE, _FOLD_SPREAD = 0.1, 0.3  # where a random trial's loss is about 1


class PrunedTask:
    """One instance of a pair: it sets the optimum, the steps, the direction and the unit."""

    def __init__(self, pair: str, instance: int) -> None:
        pruner, self._curve = pair.split("+")
        rng = np.random.default_rng([CURVES.index(self._curve), instance, 1])
        self.pruner, self._bowl = PRUNERS[pruner], Bowl(5 + instance % 2, rng)
        self._steps = (10, 15)[instance % 2]
        self._hardness = _FOLD_SPREAD * rng.standard_normal(self._steps)
        self.direction = ("minimize", "maximize")[instance % 2]
        self._unit = (1.0, -100.0)[instance % 2]

    def _reports(self, x: np.ndarray, final: float, number: int) -> tuple[np.ndarray, float]:
        """The loss at each step, and the one that a whole trial returns."""
        done = np.arange(1, self._steps + 1) / self._steps
        if self._curve == "noisy":  # the steps are folds, and some are harder than others
            scores = luck(np.append(x, number)).normal(final + self._hardness, _FOLD_NOISE)
            return scores, float(scores.mean())
        # Where curves cross, the first parameter also sets how soon training gets there.
        speed = 2 * 4 ** x[0] if self._curve == "crossing" else 4.0
        left = (np.exp(-speed * done) - math.exp(-speed)) / (1 - math.exp(-speed))
        return final + 1.5 * left, final

    def __call__(self, trial: Trial) -> Loss:
        true = self._bowl(x := floats(trial, len(self._bowl.centre)))
        reports, seen = self._reports(x, true, trial.number)
        for step, report in enumerate(reports.tolist()):
            trial.report(self._unit * (1 + report), step)
            if trial.should_prune():
                raise TrialPruned
        return Loss(true, self._unit * (1 + seen))
