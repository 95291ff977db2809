"""The ask/tell optimizer."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from optuna_de._support.pickling import split_state, versioned_state
from optuna_de.algorithms.base import Algorithm, RunShape
from optuna_de.algorithms.contract import stored_settings
from optuna_de.algorithms.registry import make_algorithm
from optuna_de.core.arrays import Floats, Indices
from optuna_de.core.checks import check_choice, check_integer, check_number
from optuna_de.core.records import (
    Callback,
    Record,
    RunLogger,
    Setup,
    Tracker,
    autolog_hook,
    status_after,
)
from optuna_de.optimize import pickles
from optuna_de.optimize.box import BoundsLike, Box
from optuna_de.optimize.checkpoint import Checkpoint
from optuna_de.optimize.generations import GenerationLoop
from optuna_de.optimize.result import History, Result, Snapshot
from optuna_de.optimize.scores import checked_rows, checked_values, summed_violations

_OWN_ATTRIBUTES = frozenset(
    {"_loop", "_target", "_checkpoint", "_history", "_asked", "_closed", "_message"}
    | {"_callbacks", "_loggers"}
)


def _attach(
    callbacks: Callback | Iterable[Callback] | None, setup: Setup
) -> tuple[list[Callback], list[RunLogger]]:
    """All that takes this run's records, and those of them that also hear of its end."""
    given = [callbacks] if callable(callbacks) else list(callbacks or ())
    if not all(map(callable, given)):
        raise TypeError("callbacks must be functions that take a generation's record.")
    trackers: list[Any] = [callback for callback in given if isinstance(callback, Tracker)]
    if not trackers and (tracker := autolog_hook.tracker()):
        trackers = [tracker]
    loggers = [tracker.open_run_logger(setup) for tracker in trackers]
    return [*loggers, *(c for c in given if not isinstance(c, Tracker))], loggers


def _polish_evals(variant: Algorithm[Any], dim: int, budget: int) -> int:
    """The evaluations kept for the polish, which are never more than 200 of its steps take."""
    return min(int(variant.polish_budget() * budget), 200 * (dim + 2))


class Optimizer:
    """Minimises by ask and tell, one generation at a time; the caller does the evaluating.

    A `with` block around the loop saves the checkpoint and ends a tracked run if it is left early.
    It can be pickled at any step. The copy keeps its callbacks and its checkpoint, but no tracker.

    Args:
        bounds: One (low, high) pair per variable, or a `scipy.optimize.Bounds`.
        algorithm: A variant or its name; "imde" by default. For the best answer, use "auto".
        max_evals: The budget, which is never exceeded; 10,000 per variable by default.
        seed: Makes the run reproducible; `None` by default.
        x0: One point, or several, to put in the first population.
        integrality: True for each variable that takes integers only.
        target: Stop after the generation in which a feasible point reaches this value.
        callbacks: Functions called with each generation's record, whose attributes `x` and `fun`
            are the best so far. Returning True stops the run.
        screening: Let a model of past evaluations pick each child from many. It costs
            milliseconds per point, so it suits costly objectives; False by default.
        checkpoint: A file to save the run to, and to resume from if it exists.
        tol: Stop once the standard deviation of the population's values is at most `tol` times
            the size of their mean; `None` by default, which spends the budget.
        polish: Whether to refine the best point by BFGS, within the budget. By default only
            "auto" does, and only its polish follows inequalities and tries other integers.

    Example:
        >>> optimizer = Optimizer([(-5, 5)] * 3, max_evals=2_000, seed=0)
        >>> while not optimizer.done:
        ...     optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
        >>> optimizer.result.nfev
        2000
    """

    def __init__(
        self,
        bounds: BoundsLike,
        algorithm: str | Algorithm[Any] = "imde",
        *,
        max_evals: int | None = None,
        seed: int | None = None,
        x0: ArrayLike | None = None,
        integrality: ArrayLike | None = None,
        target: float | None = None,
        callbacks: Callback | Iterable[Callback] | None = None,
        screening: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        tol: float | None = None,
        polish: bool | None = None,
    ) -> None:
        box = Box(bounds, integrality)
        variant, guesses = make_algorithm(algorithm), box.checked_guesses(x0)
        budget: float = 10_000 * box.dim if max_evals is None else max_evals
        if isinstance(budget, float) and budget.is_integer():  # 1e5 is a natural way to write it
            budget = int(budget)
        check_integer("max_evals", budget, 1)
        budget = int(budget)
        integers = tuple(box.discrete.tolist()), tuple(box.levels.tolist())
        shape = RunShape(
            box.dim, budget, len(guesses), screening, *integers, len(box.continuous) > 0
        )
        variant = variant.planned(shape)
        if len(guesses) > variant.size(box.dim):
            raise ValueError(f"x0 has {len(guesses)} points: raise population_size to hold them.")
        if tol is not None:
            check_number("tol", tol, 0)
        check_choice("polish", polish, (None, True, False))
        polish = variant.polishes if polish is None else bool(polish)
        if seed is not None:
            check_integer("seed", seed, 0)
            seed = int(seed)
        if target is not None:
            check_number("target", target, -math.inf)

        rng = np.random.default_rng(seed)
        reserve = _polish_evals(variant, box.dim, budget) if polish else None
        self._loop = GenerationLoop(variant, box, guesses, budget, screening, rng, tol, reserve)
        self._target = target
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, self._loop, seed)
        self._history = self._checkpoint.restore() if self._checkpoint else History()
        self._asked = self._closed = False
        self._message = self._reason_to_stop()

        settings = stored_settings(self._loop.algorithm)  # an older checkpoint has its own plan
        settings |= {"dim": box.dim, "target": target, "screening": screening}
        if tol is not None or polish:
            settings |= {"tol": tol, "polish": polish}
        self._callbacks, self._loggers = _attach(
            callbacks, Setup(variant.name, "paper", seed, budget, settings)
        )
        for logger in self._loggers:
            for record in self._history.records:
                logger(record)
        if self.done:
            self._close(None)

    def __getstate__(self) -> dict[str, Any]:
        """It leaves out the trackers' open runs, which belong to this process and hold a login."""
        checkpoint = self._checkpoint
        data = {
            "run": pickles.stored_loop(self._loop),
            "target": self._target,
            "checkpoint": checkpoint and (str(checkpoint.path), checkpoint.seed),
            "history": (self._history.records, self._history.stride),
            "asked": self._asked,
            "closed": self._closed,
            "message": self._message,
            "callbacks": self._callbacks[len(self._loggers) :],
        }
        return versioned_state(vars(self), _OWN_ATTRIBUTES, pickles.VERSION, data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, data = split_state(self, state, pickles.VERSION)
        vars(self).update(attributes if data else pickles.upgraded(attributes))
        if not data:
            return
        self._loop, self._checkpoint = pickles.restored_loop(data["run"]), None
        if data["checkpoint"]:
            path, seed = data["checkpoint"]
            self._checkpoint = Checkpoint(path, self._loop, seed)
        self._target, self._history = data["target"], History(*data["history"])
        self._asked, self._closed, self._message = data["asked"], data["closed"], data["message"]
        self._callbacks, self._loggers = data["callbacks"], []

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or `target`, `tol` or a callback stopped the run."""
        return self._message is not None

    @property
    def result(self) -> Result:
        """The outcome so far."""
        best, nfev = self._loop.so_far()
        now, box = self._loop.progress, self._loop.box
        history = list(self._history.records)
        if now.state is not None and (not history or history[-1]["nfev"] != now.nfev):
            history.append(self._loop.record())
        message = self._message or "The run is unfinished."
        if (nfev or now.skipped) and best.penalty:
            found_none = nfev and np.isnan(best.x).all()
            message += " Every value was NaN." if found_none else " No point was feasible."
        return Result(
            x=best.x.copy(),
            fun=best.value,
            violation=best.penalty,
            success=best.penalty == 0,
            message=message,
            nfev=nfev,
            nit=max(now.generation, 0),
            history=history,
            population=box.decode(
                now.state.population.genes if now.state else np.empty((0, box.dim))
            ),
            population_values=now.state.population.values.copy() if now.state else np.empty(0),
        )

    def ask(self) -> Floats:
        """The points to evaluate next, of shape (n, D). Until `tell`, it gives the same ones."""
        return self._waiting()[1]

    def tell(self, values: ArrayLike, constraints: ArrayLike | None = None) -> None:
        """Takes the outcome of the points from `ask`, in their order.

        Args:
            values: One value per point; NaN marks a failed evaluation.
            constraints: Shape (n,) or (n, m); a point is feasible where all are at most 0.
        """
        if not self._asked:
            raise RuntimeError("No points are waiting for values: call ask() before tell().")
        rows = self._loop.pending().waiting()
        inequalities = None if constraints is None else checked_rows(constraints, len(rows))
        violations = None if inequalities is None else summed_violations(inequalities, len(rows))
        self._take(rows, checked_values(values, len(rows)), violations, inequalities)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._close(error)

    def _waiting(self) -> tuple[Indices, Floats]:
        if self.done:
            raise RuntimeError(f"{self._message} Check `done` before ask(), and read `result`.")
        pending = self._loop.pending()
        rows = pending.waiting()
        self._asked = True
        return rows, pending.points.take(rows, 0)

    def _take(
        self, rows: Indices, values: Floats, violations: Floats | None, inequalities: Floats | None
    ) -> None:
        """Takes scores for some rows of the pending generation, and ends it once all are in."""
        pending = self._loop.pending()
        if inequalities is not None and self._loop.algorithm.polishes:
            pending.note(rows, inequalities)
        failed = np.isnan(values)
        penalties = 0.0 if violations is None else violations
        has_failures = np.count_nonzero(failed)
        pending.values[rows] = np.where(failed, np.inf, values) if has_failures else values
        pending.penalties[rows] = np.where(failed, np.inf, penalties) if has_failures else penalties
        if violations is not None and self._loop.keeps_feasible:
            self._loop.progress.skipped += int(np.count_nonzero(violations))
        record = None
        if len(rows) == len(pending.values) or not len(pending.waiting()):
            record = self._end_generation()
        if self._checkpoint and self._checkpoint.is_due():  # before a callback can fail
            self._checkpoint.write(self._history)
        if record:
            self._call_back(record)
        if self.done:
            self._close(None)

    def _call_back(self, record: Record) -> None:
        now = self._loop.progress
        for callback in self._callbacks:
            snapshot = Snapshot(record)
            snapshot.x, snapshot.fun = now.best.x.copy(), now.best.value
            snapshot.nfev, snapshot.nit = now.nfev - now.skipped, now.generation
            answer = callback(snapshot)
            if isinstance(answer, bool | np.bool_) and answer:
                self._message = self._message or "A callback stopped the run."

    def _end_generation(self) -> Record | None:
        """Selects, and returns the generation's record if anything needs it."""
        self._loop.select()
        self._asked = False
        self._message = self._reason_to_stop()
        if self._history.wants(self._loop.progress.generation):
            self._history.add(record := self._loop.record())
            return record
        return self._loop.record() if self._callbacks else None

    def _reason_to_stop(self) -> str | None:
        best = self._loop.progress.best
        if self._target is not None and best.penalty == 0 and best.value <= self._target:
            return "The target is reached."
        if self._loop.is_finished_early():
            return "The population has converged."
        return "The budget is spent." if self._loop.progress.nfev >= self._loop.max_evals else None

    def _close(self, error: BaseException | None) -> None:
        if self._closed:
            return
        self._closed = True
        # After Ctrl-C inside a step of ours the generator may be ahead of the run, so the last
        # checkpoint stands. While points are out for evaluation the two always agree.
        if self._checkpoint and (error is None or (self._asked and self._is_evaluating())):
            self._checkpoint.write(self._history)
        best = {f"x{i}": x for i, x in enumerate(self._loop.so_far()[0].x.tolist())}
        for logger in self._loggers:
            logger.end(best, status_after(error))

    def _is_evaluating(self) -> bool:
        pending = self._loop.progress.pending
        return pending is not None and len(pending.waiting()) > 0
