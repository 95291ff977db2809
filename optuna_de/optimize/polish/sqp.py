"""A descent that follows inequalities: sequential quadratic programming through feasible points.

SciPy's SLSQP cannot be asked, told or checkpointed, and it needs the objective at infeasible
points. So SciPy solves only each step's quadratic program, as a least-distance problem, in the
way that SLSQP does. A step that leaves a curved edge is moved back along the known slopes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from optuna_de.core.arrays import Floats, Indices
from optuna_de.optimize.polish.bfgs import (
    FORWARD_STEP,
    LEAST_GAIN,
    LONGEST_FIRST_TRY,
    MOST_LINES,
    MOST_TRIES,
    Line,
    bfgs_update,
    difference_steps,
)
from optuna_de.optimize.polish.slopes import Scored, Slopes, elastic_step

_ROUNDING = 1e-13  # of a gene
_FIRST_LENGTH = 0.05  # of a step that knows nothing of the curvature
# A linear problem's unconstrained step is endless, and would leave the quadratic program no digits.
_LONGEST = 1e4
_MOST_CORRECTIONS = 4  # of one trial
_OVERSHOOT = 0.1  # of the first correction; it triples with each further one
_NOISE = 1e-5  # a smaller relative change of the gradient says nothing of the curvature
_FLATTER = 10  # than the last move, which other directions along an edge are taken to be at most


@dataclass(slots=True)
class Descent:
    """A descent from the one point in `at`, along the genes in `columns`.

    It takes slopes while `trial` is `None`. A trial belongs to a search along `line`, or without
    one it is a step into the feasible region. Either is corrected while it lies outside.
    """

    at: Scored
    columns: Indices
    inverse_hessian: Floats | None = None  # of the Lagrangian
    keeps_clear: bool = False  # of the edge, beyond which the objective has no value
    slopes: Slopes | None = None
    multipliers: Floats | None = None
    move: Floats | None = None  # since those slopes were taken
    line: Line | None = None
    found: Scored | None = None  # the line's best point
    trial: Floats | None = None
    corrections: int = 0
    has_entered: bool = False  # since the last line
    is_central: bool = False
    lines: int = 0
    gain: float = math.inf  # of the last line
    is_done: bool = False

    def genes(self) -> Floats:
        """The points to evaluate next."""
        if self.trial is not None:
            return self.trial.copy()
        steps = difference_steps(self.at.genes[0, self.columns], self.is_central)
        moves = np.vstack([np.diag(side)[side != 0] for side in steps])
        return self._moved(self.at.genes, moves)

    def after(self, scored: Scored) -> Descent:
        """The descent once it knows the scores of `genes()`, or of those that were untried."""
        with np.errstate(all="ignore"):  # an overflow ends in a slope that is refused
            if self.trial is None:
                return self._probed(scored)
            return self._searched(self.line, scored) if self.line else self._entered(scored)

    def _moved(self, genes: Floats, moves: Floats) -> Floats:
        genes = genes.repeat(len(moves), 0)
        genes[:, self.columns] += moves
        return genes.clip(0.0, 1.0)

    def _constraints(self, genes: Floats, inequalities: Floats) -> tuple[Floats, Floats]:
        """Linearized, with room for rounding, or for the next probes if those must be feasible."""
        assert self.slopes
        probe = difference_steps(np.zeros(1), self.is_central)[0].item()
        room = 2 * probe if self.keeps_clear else _ROUNDING
        return self.slopes.linearized(genes[0, self.columns], inequalities[0], room)

    def _probed(self, probes: Scored) -> Descent:
        """Takes the slopes, then steps inside if it must, and otherwise learns and aims."""
        has_value = np.isfinite(probes.values)
        is_outside = (probes.inequalities > 0).any(axis=1)
        is_blind = bool((is_outside & ~has_value).any())
        probed = replace(self, found=self.at, move=None, keeps_clear=self.keeps_clear or is_blind)
        if self.at.penalties[0] or (is_blind and not self.has_entered):
            probed = replace(probed, slopes=Slopes.around(self.at, probes, self.columns))
            entering = probed._corrected(self.at)
            if entering or self.at.penalties[0]:
                return entering or replace(probed, is_done=True)
        slopes = Slopes.around(self.at, probes.take(has_value.nonzero()[0]), self.columns)
        probed = replace(probed, slopes=slopes, inverse_hessian=self._learnt(slopes))
        return probed._aimed(slopes) or probed._stalled()

    def _learnt(self, slopes: Slopes) -> Floats | None:
        """The inverse Hessian after the last move."""
        inverse, move, x = self.inverse_hessian, self.move, self.at.genes[0, self.columns]
        if move is None or self.slopes is None or self.multipliers is None:
            return inverse
        is_free = (move != 0) | ((x > 0) & (x < 1))
        bend = self.multipliers @ (slopes.jacobian - self.slopes.jacobian) * is_free
        change = (slopes.gradient - self.slopes.gradient) * is_free + bend
        if np.linalg.norm(change) < _NOISE * np.linalg.norm(slopes.gradient * is_free):
            return inverse
        if not self.multipliers.any():
            return bfgs_update(inverse, move, change)
        # Too long a step leaves a curved edge, whatever the objective alone has taught.
        if (
            inverse is not None
            and 0 < (share := _FLATTER * move @ change / (bend @ inverse @ bend)) < 1
        ):
            inverse = share * inverse
        return bfgs_update(inverse, move, change, _FLATTER)

    def _aimed(self, slopes: Slopes) -> Descent | None:
        """Starts a line towards the lowest point of the quadratic model within the constraints."""
        gradient, root = slopes.gradient, slopes.basis
        steepness = np.linalg.norm(gradient)
        if not 0 < steepness < math.inf:
            return None
        if self.inverse_hessian is None or not np.isfinite(self.inverse_hessian).all():
            root = root * np.sqrt(_FIRST_LENGTH / steepness)
        else:
            flatness, axes = np.linalg.eigh(root.T @ self.inverse_hessian @ root)
            root = root @ axes * np.sqrt(np.minimum(np.abs(flatness), _LONGEST / steepness))
        normals, limits = self._constraints(self.at.genes, self.at.inequalities)
        direction, limits = -root @ (gradient @ root), np.maximum(limits, 0.0)
        if not (solved := elastic_step(normals, limits - normals @ direction, root)):
            return None
        direction += solved[0]
        if (active := solved[1] > 0).any():  # the sum above cancels many digits
            misses = limits[active] - normals[active] @ direction
            direction += root @ np.linalg.lstsq(normals[active] @ root, misses, rcond=None)[0]
        slope = float(gradient @ direction)
        if not LEAST_GAIN * abs(self.at.values[0]) < -slope < math.inf:
            return None
        step = min(1.0, float(LONGEST_FIRST_TRY / np.linalg.norm(direction)))
        aimed = replace(self, multipliers=solved[1][: len(slopes.jacobian)], has_entered=False)
        return aimed._trying(Line(direction, slope, self.at, step))

    def _inside(self, genes: Floats, inequalities: Floats) -> Floats | None:
        """The nearest point that the slopes take to be feasible."""
        assert self.slopes
        normals, limits = self._constraints(genes, inequalities)
        solved = elastic_step(normals, limits, self.slopes.basis)
        return self._moved(genes, solved[0][None]) if solved else None

    def _trying(self, line: Line) -> Descent:
        """Tries the line's next step, bent along the constraints that it meets."""
        assert self.slopes
        assert self.found
        genes, move = self.at.genes.copy(), line.step * line.direction
        genes[0, self.columns] += move
        trial = self._inside(genes, self.at.inequalities + self.slopes.jacobian @ move)
        trial = genes.clip(0.0, 1.0) if trial is None else trial
        if np.abs(trial - self.found.genes).max() < _ROUNDING / 10:  # it is in a corner
            return self._arrived()
        return replace(self, line=line, trial=trial, corrections=0)

    def _corrected(self, outside: Scored) -> Descent | None:
        """Steps back over a curved edge, and a little further since the slopes are not exact."""
        assert self.slopes
        if self.corrections >= _MOST_CORRECTIONS:
            return None
        excess = np.maximum(outside.inequalities, 0.0) * 3**self.corrections
        trial = self._inside(outside.genes, outside.inequalities + _OVERSHOOT * excess)
        if trial is None or np.abs(trial - outside.genes).max() < 1e-16:
            return None
        return replace(self, trial=trial, corrections=self.corrections + 1)

    def _entered(self, scored: Scored) -> Descent:
        """Goes on towards the feasible region, with new slopes once these no longer help."""
        assert self.slopes
        assert self.found
        distance = self.slopes.distance
        at, lines = self.found, self.lines + 1
        if len(scored) and (not scored.penalties[0] or distance(scored) < distance(at)):
            at = scored
            if at.penalties[0] and (corrected := self._corrected(at)):
                return replace(corrected, found=at)
        is_stuck = bool(at.penalties[0]) and distance(at) >= 0.9 * distance(self.at)
        entered = replace(self, at=at, trial=None, corrections=0, lines=lines, has_entered=True)
        return replace(entered, is_done=is_stuck or lines >= MOST_LINES)

    def _searched(self, line: Line, scored: Scored) -> Descent:
        if not len(scored):
            return self._arrived()
        if scored.penalties[0] and (corrected := self._corrected(scored)):
            return corrected
        line, is_over = line.after(scored, self.at.values[0])
        if scored.penalties[0]:  # it has no value to fit, so the edge is found by bisection
            step = math.sqrt(line.best_step * line.too_far) or line.too_far / 4
            line = replace(line, step=step)
            is_over = step < 2 * line.best_step or line.tries >= MOST_TRIES
        searched = replace(self, found=scored) if line.best is scored else self
        return searched._arrived() if is_over else searched._trying(line)

    def _arrived(self) -> Descent:
        assert self.found
        move = (self.found.genes - self.at.genes)[0, self.columns]
        gain, lines = float(self.at.values[0] - self.found.values[0]), self.lines + 1
        arrived = replace(
            self, at=self.found, line=None, trial=None, corrections=0, lines=lines, gain=gain
        )
        is_blind = np.abs(move).max() < FORWARD_STEP and not self.is_central
        if is_blind or not gain > LEAST_GAIN * abs(self.at.values[0]):
            return arrived._stalled()
        return replace(arrived, move=move, is_done=lines >= MOST_LINES)

    def _stalled(self) -> Descent:
        """Turns to central differences, which cost twice as much, or ends if those fail too."""
        return replace(self, is_central=True, is_done=self.is_central)
