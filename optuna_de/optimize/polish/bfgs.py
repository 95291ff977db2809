"""BFGS within the unit cube, on finite differences, a batch of points at a time.

SciPy's minimisers call the objective themselves, so they cannot be asked, told or checkpointed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from optuna_de.core.arrays import Floats, Indices, Rng
from optuna_de.core.population import Population
from optuna_de.optimize.box import Box
from optuna_de.optimize.repeats import Digests

FORWARD_STEP, _CENTRAL_STEP = 1e-8, 1e-7
_FIRST_LENGTH = 0.01  # of a step that knows nothing of the curvature
LONGEST_FIRST_TRY = 0.2
MOST_TRIES = 12  # along one line
MOST_LINES = 300
LEAST_GAIN = 1e-13  # as a share of the value; less is rounding


@dataclass(slots=True)
class Line:
    """A search along `direction`. `step` is the multiple of it to try next."""

    direction: Floats
    slope: float
    best: Population
    step: float
    best_step: float = 0.0
    too_far: float = math.inf
    tries: int = 0

    def after(self, scored: Population, start: float) -> tuple[Line, bool]:
        """The search once it knows its try, and whether it is over. `start` is the value at 0."""
        value = math.inf if scored.penalties[0] else scored.values[0]
        # The lowest point of the parabola through the start, its slope and this try.
        curvature = value - start - self.slope * self.step
        ratio = float(-self.slope * self.step / (2 * curvature)) if curvature > 0 else math.inf
        if is_better := value < self.best.values[0]:
            line = replace(self, best=scored, best_step=self.step)
        else:
            line = replace(self, too_far=self.step)
        # A close line search is cheap beside a gradient, and teaches BFGS much more.
        step = min(line.step * min(max(ratio, 0.02), 20.0), 0.6 * line.too_far)
        is_settled = abs(step - line.best_step) < 0.2 * step or (line.best_step and not is_better)
        line = replace(line, step=step, tries=line.tries + 1)
        return line, bool(is_settled) or line.tries >= MOST_TRIES


def difference_steps(x: Floats, is_central: bool) -> list[Floats]:
    """Each gene's step within the cube, for one side or for both."""
    if is_central:
        return [np.minimum(_CENTRAL_STEP, 1.0 - x), -np.minimum(_CENTRAL_STEP, x)]
    return [np.where(x < 0.5, FORWARD_STEP, -FORWARD_STEP)]


@dataclass(slots=True)
class BFGS:
    """A descent from the one point in `at`, along the genes in `columns`.

    It takes a gradient while `line` is `None`, and otherwise searches that line.
    """

    at: Population
    columns: Indices
    line: Line | None = None
    gradient: Floats | None = None
    move: Floats | None = None  # since that gradient was taken
    inverse_hessian: Floats | None = None
    is_central: bool = False
    lines: int = 0
    is_done: bool = False

    @property
    def is_feasible(self) -> bool:
        """It starts from a feasible point, and accepts no other."""
        return True

    def propose(self, left: int, tried: Digests, box: Box, rng: Rng) -> tuple[BFGS, Floats]:
        if self.line is not None:
            moves = self.line.step * self.line.direction[None]
        else:
            moves = np.vstack([np.diag(offsets) for offsets in self._offsets()])
        genes = self.at.genes.repeat(len(moves), 0)
        genes[:, self.columns] += moves
        if len(genes) > left:  # part of a gradient is of no use
            return replace(self, is_done=True), genes[:0]
        return self, genes.clip(0.0, 1.0)

    def after(self, scored: Population, box: Box, rng: Rng) -> BFGS:
        scored = Population(scored.genes, scored.values, scored.penalties)
        with np.errstate(all="ignore"):  # an overflow ends in a slope that is refused
            return self._aimed(scored) if self.line is None else self._searched(self.line, scored)

    def _offsets(self) -> list[Floats]:
        return difference_steps(self.at.genes[0, self.columns], self.is_central)

    def _aimed(self, scored: Population) -> BFGS:
        rises = scored.values.reshape(-1, len(self.columns)) - self.at.values[0]
        offsets = np.array(self._offsets()) * np.isfinite(rises)  # a failed side is left out
        gradient = np.nansum(rises * np.sign(offsets), axis=0) / np.abs(offsets).sum(axis=0)
        gradient[~np.isfinite(gradient)] = 0.0
        x = self.at.genes[0, self.columns]
        is_free = np.where(gradient > 0, x > 0.0, x < 1.0) | (gradient == 0)
        inverse = self.inverse_hessian
        if self.move is not None and self.gradient is not None:
            inverse = bfgs_update(inverse, self.move, (gradient - self.gradient) * is_free)
        downhill = -gradient * is_free
        if inverse is None:
            direction = downhill * (_FIRST_LENGTH / np.linalg.norm(downhill))
        else:
            direction = inverse @ downhill * is_free
        step = min(1.0, float(LONGEST_FIRST_TRY / np.linalg.norm(direction)))
        line = Line(direction, float(gradient @ direction), self.at, step)
        aimed = replace(self, line=line, gradient=gradient, move=None, inverse_hessian=inverse)
        return aimed if -math.inf < line.slope < 0 else aimed._stalled()

    def _searched(self, line: Line, scored: Population) -> BFGS:
        line, is_over = line.after(scored, self.at.values[0])
        if not is_over:
            return replace(self, line=line)
        move = (line.best.genes - self.at.genes)[0, self.columns]
        moved = replace(self, at=line.best, line=None, move=move, lines=self.lines + 1)
        gain = self.at.values[0] - line.best.values[0]
        is_blind = np.abs(move).max() < FORWARD_STEP and not self.is_central
        if is_blind or not gain > LEAST_GAIN * abs(self.at.values[0]):
            return moved._stalled()
        return replace(moved, is_done=moved.lines >= MOST_LINES)

    def _stalled(self) -> BFGS:
        """Turns to central differences, which cost twice as much, or ends if those fail too."""
        return replace(self, line=None, move=None, is_central=True, is_done=self.is_central)


def bfgs_update(
    inverse: Floats | None, move: Floats, change: Floats, flatter: float = 1e5
) -> Floats | None:
    """Nocedal and Wright, "Numerical Optimization", eq. 6.17."""
    curvature = move @ change
    if not 0 < curvature < math.inf:
        return inverse
    if inverse is None:
        # The first step sees the steepest curvature. BFGS soon corrects steps that are too long,
        # but is slow to lengthen short ones, so the other directions are taken to be far flatter.
        inverse = np.eye(len(move)) * (flatter * curvature / (change @ change))
    bent = inverse @ change / curvature
    half = np.outer(move, move * (1.0 + change @ bent) / (2 * curvature) - bent)
    updated: Floats = inverse + half + half.T
    return updated
