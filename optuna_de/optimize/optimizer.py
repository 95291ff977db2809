"""The ask/tell optimizer, which breeds, takes scores and selects, a generation at a time."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from optuna_de._support.pickling import split_state, versioned_state
from optuna_de.algorithms import contract
from optuna_de.algorithms.base import Algorithm, Generation, State, common_metrics
from optuna_de.algorithms.registry import make_algorithm
from optuna_de.core.arrays import Floats, Indices
from optuna_de.core.population import EvaluatedOffspring, Offspring, Population
from optuna_de.core.records import Callback, Record
from optuna_de.legacy.pickles import upgraded_optimizer
from optuna_de.optimize.box import BoundsLike, Box
from optuna_de.optimize.callbacks import Callbacks
from optuna_de.optimize.checkpoint import Checkpoint
from optuna_de.optimize.polish import BFGS, LocalSearch, Scored
from optuna_de.optimize.progress import Best, Pending, Progress
from optuna_de.optimize.repeats import move_repeats, with_tried
from optuna_de.optimize.result import History, Result
from optuna_de.optimize.scores import Scores, checked_rows, checked_values, summed_violations
from optuna_de.optimize.screening import remembered, screened_offspring
from optuna_de.optimize.settings import Settings
from optuna_de.optimize.snapshot import Snapshot, restore, snapshot

_PICKLE_VERSION = 2
_OWN_ATTRIBUTES = frozenset(
    {"_settings", "_progress", "_history", "_rng", "_checkpoint", "_callbacks"}
    | {"_asked", "_closed", "_message"}
)


class Optimizer:
    """Minimises by ask and tell, one generation at a time; the caller does the evaluating.

    A `with` block around the loop saves the checkpoint and ends a tracked run if it is left early.
    It can be pickled at any step. The copy keeps its callbacks and its checkpoint, but no tracker.

    Args:
        bounds: One (low, high) pair per variable, or a `scipy.optimize.Bounds`.
        algorithm: A variant or its name. By default it is "auto"; "imde" with `screening=True`;
            and the checkpoint's own when a run resumes.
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
        algorithm: str | Algorithm[Any] | None = None,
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
        file = None if checkpoint is None else Checkpoint(Path(checkpoint), self._problem())
        resumed = file if file and file.path.exists() else None
        if algorithm is None:
            algorithm = resumed.stored_algorithm() if resumed else "imde" if screening else "auto"
        self._settings = settings = Settings.checked(
            make_algorithm(algorithm),
            Box(bounds, integrality),
            x0=x0,
            max_evals=max_evals,
            seed=seed,
            target=target,
            screening=screening,
            tol=tol,
            polish=polish,
        )
        if resumed:
            self._progress, self._history, self._rng = resumed.restore(settings)
        else:
            self._progress = Progress(Best(np.full(settings.box.dim, np.nan), math.inf, math.inf))
            self._history, self._rng = History(), np.random.default_rng(settings.seed)
        self._checkpoint = file
        self._asked = self._closed = False
        self._message = self._reason_to_stop()
        if not resumed:
            self._save()  # a path that cannot be written fails before any evaluation
        elif not self._is_same_problem():
            raise resumed.refusal(
                "belongs to another objective or other constraints: they no longer give the same "
                f"at its best point, whose value was {self.result.fun:.9g} (if they are unchanged "
                "but noisy, call again)"
            )
        self._callbacks = Callbacks.open(callbacks, settings.setup(), self._history.records)
        if self.done:
            self._close(None)

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or `target`, `tol` or a callback stopped the run."""
        return self._message is not None

    @property
    def result(self) -> Result:
        """The outcome so far."""
        now, box = self._progress, self._settings.box
        best, nfev = now.so_far()
        history = list(self._history.records)
        if now.state is not None and (not history or history[-1]["nfev"] != now.nfev):
            history.append(self._record())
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
        rows = self._pending().waiting()
        inequalities = None if constraints is None else checked_rows(constraints, len(rows))
        violations = None if inequalities is None else summed_violations(inequalities, len(rows))
        self._take(rows, Scores(checked_values(values, len(rows)), violations, inequalities))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._close(error)

    def __getstate__(self) -> dict[str, Any]:
        """It leaves out the trackers' open runs, which belong to this process and hold a login."""
        progress, own_state = self._progress, None
        if not contract.is_built_in(self._settings.algorithm):  # its state may hold anything
            progress, own_state = replace(progress, state=None), progress.state
        data = {
            "settings": self._settings.to_plain(),
            "snapshot": tuple(snapshot(progress, self._history, self._rng)),
            "own_state": own_state,
            "checkpoint": self._checkpoint and str(self._checkpoint.path),
            "callbacks": self._callbacks.functions,
            "asked": self._asked,
            "closed": self._closed,
            "message": self._message,
        }
        return versioned_state(vars(self), _OWN_ATTRIBUTES, _PICKLE_VERSION, data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, data = upgraded_optimizer(*split_state(self, state, _PICKLE_VERSION))
        vars(self).update(attributes)
        self._settings = settings = Settings.from_plain(data["settings"])
        self._progress, self._history, self._rng = restore(Snapshot(*data["snapshot"]), settings)
        if data["own_state"] is not None:
            self._progress.state = data["own_state"]
        self._checkpoint = data["checkpoint"] and Checkpoint(Path(data["checkpoint"]), {})
        self._callbacks = Callbacks(data["callbacks"], loggers=[])
        self._asked, self._closed, self._message = data["asked"], data["closed"], data["message"]

    # --- What only `minimize` knows, since it has the objective ---

    def _problem(self) -> dict[str, str]:
        """Digests of its parts, with which a checkpoint must agree."""
        return {}

    def _is_same_problem(self) -> bool:
        """As that of the checkpoint which has just been restored."""
        return True

    def _adjust(self, genes: Floats, points: Floats) -> None:
        """May move a new generation in place, before it is evaluated."""

    # --- Breeding ---

    def _waiting(self) -> tuple[Indices, Floats]:
        """The rows and the points of the pending generation that have no scores yet."""
        if self.done:
            raise RuntimeError(f"{self._message} Check `done` before ask(), and read `result`.")
        pending = self._pending()
        rows = pending.waiting()
        self._asked = True
        return rows, pending.points.take(rows, 0)

    def _pending(self) -> Pending:
        """The generation under evaluation, which is bred now if there is none."""
        now, box = self._progress, self._settings.box
        if now.pending is not None:
            return now.pending
        if now.state is None:
            offspring, points = self._first_generation()
        else:
            offspring = self._polish_step() or self._children(now.state)
            points = box.decode(offspring.genes)
        repeats = 0
        if self._settings.algorithm.avoids_repeats:
            repeats = move_repeats(offspring.genes, points, now.tried, box, self._rng)
        self._adjust(offspring.genes, points)
        values, penalties = np.full((2, len(points)), np.nan)
        now.pending = Pending(offspring, points, values, penalties, None, repeats)
        return now.pending

    def _first_generation(self) -> tuple[Offspring, Floats]:
        settings, box = self._settings, self._settings.box
        count = min(settings.algorithm.size(box.dim), settings.max_evals)
        genes, guesses = self._rng.random((count, box.dim)), settings.x0[:count]
        genes[: len(guesses)] = box.encode(guesses)
        points = box.decode(genes)
        points[: len(guesses)] = guesses  # to the last digit
        return Offspring.unbred(genes), points

    def _children(self, state: State) -> Offspring:
        settings, now = self._settings, self._progress
        left, spent = settings.max_evals - now.nfev, now.nfev / settings.max_evals
        targets = np.arange(min(len(state.population), left))
        if now.memory is not None:
            return screened_offspring(
                settings.algorithm, state, targets, spent, now.memory, settings.box, self._rng
            )
        offspring = contract.propose(settings.algorithm, state, targets, spent, self._rng)
        return offspring if len(offspring.slots) <= left else offspring.take(np.arange(left))

    # --- The polish ---

    def _polish_step(self) -> Offspring | None:
        """The points that the polish needs next, if it is under way or due."""
        settings, now = self._settings, self._progress
        if self._polish_is_due():
            now.polish = self._new_polish()
        if now.polish is None or now.polish.is_done:
            return None
        left = settings.max_evals - now.nfev
        now.polish, genes = now.polish.propose(left, now.tried, settings.box, self._rng)
        return Offspring.unbred(genes) if len(genes) else None

    def _polish_is_due(self) -> bool:
        """It starts once from a feasible point, and gives back the evaluations that it leaves.

        Before that, a local search may start once from an infeasible one.
        """
        settings, now = self._settings, self._progress
        if settings.polish_evals is None or now.state is None or now.is_polishing():
            return False
        if now.polish is not None and (now.polish.is_feasible or now.best.penalty):
            return False
        is_late = settings.max_evals - now.nfev <= settings.polish_evals + len(now.state.population)
        if not (is_late or self._has_converged()):
            return False
        if not (len(settings.box.continuous) or settings.algorithm.avoids_repeats):
            return False
        if now.best.penalty:
            return now.best.penalty < math.inf and self._needs_search()
        return math.isfinite(now.best.value)

    def _needs_search(self) -> bool:
        """Whether the polish has integers to try or inequalities to follow. Only "auto" does."""
        inequalities, algorithm = self._progress.best.inequalities, self._settings.algorithm
        has_inequalities = inequalities is not None and len(inequalities) > 0
        return (has_inequalities and algorithm.polishes) or algorithm.avoids_repeats

    def _new_polish(self) -> BFGS | LocalSearch:
        best, box = self._progress.best, self._settings.box
        start = box.encode(best.x[None]), np.array([best.value]), np.array([best.penalty])
        if not self._needs_search():
            return BFGS(Population(*start), box.continuous)
        inequalities = np.empty(0) if best.inequalities is None else best.inequalities
        return LocalSearch.around(Scored(*start, inequalities[None]), box, self._rng)

    # --- Selection ---

    def _take(self, rows: Indices, scores: Scores) -> None:
        """Takes scores for some rows of the pending generation, and ends it once all are in."""
        pending, (values, violations, inequalities) = self._pending(), scores
        if inequalities is not None and (self._settings.algorithm.polishes or self._checkpoint):
            pending.set_inequalities(rows, inequalities)
        pending.set_scores(rows, values, violations)
        is_complete = len(rows) == len(pending.values) or not len(pending.waiting())
        record = self._end_generation(pending) if is_complete else None
        if self._checkpoint and self._checkpoint.is_due():  # before a callback can fail
            self._save()
        if record and self._callbacks.ask_to_stop(record, self._progress):
            self._message = self._message or "A callback stopped the run."
        if self.done:
            self._close(None)

    def _end_generation(self, pending: Pending) -> Record | None:
        """Selects, and returns the generation's record if anything needs it."""
        self._progress = self._selected(pending)  # as a whole, so Ctrl-C never leaves half a step
        self._asked = False
        self._message = self._reason_to_stop()
        if self._history.wants(self._progress.generation):
            self._history.add(record := self._record())
            return record
        return self._record() if self._callbacks else None

    def _selected(self, pending: Pending) -> Progress:
        settings, now = self._settings, self._progress
        children = pending.offspring.scored(pending.values, pending.penalties)
        state, polish, tried = now.state, now.polish, now.tried
        if polish is not None and not polish.is_done:
            polish = polish.after(pending.scored(), settings.box, self._rng)
        else:
            state = self._next_state(children, pending.repeats)
        if settings.algorithm.avoids_repeats:
            tried = with_tried(tried, pending.points)
        return Progress(
            best=now.best.or_best_of(pending.points, children, pending.inequalities),
            nfev=now.nfev + len(children),
            generation=now.generation + 1,
            state=state,
            bred=children,
            memory=remembered(now.memory, children, settings.box) if settings.screening else None,
            polish=polish,
            skipped=now.skipped,
            tried=tried,
        )

    def _next_state(self, children: EvaluatedOffspring, repeats: int) -> State:
        settings, now, algorithm = self._settings, self._progress, self._settings.algorithm
        if now.state is None:
            members = Population(children.genes, children.values, children.penalties)
            if not settings.starts_variant:
                return State(members)
            return contract.start(algorithm, members, self._rng)
        ended = Generation(len(children), repeats, (now.nfev + len(children)) / settings.max_evals)
        selected = contract.select(algorithm, now.state, children, ended.progress, self._rng)
        state: State = algorithm.advance_stage(now.state, selected, ended, settings.tol, self._rng)
        return state

    def _record(self) -> Record:
        """The record of the last finished generation."""
        now = self._progress
        assert now.state is not None
        record = {
            "generation": now.generation,
            "nfev": now.nfev,
            "best_value": now.best.value if now.best.penalty == 0 else math.nan,
            **common_metrics(now.state.population, now.bred),
        }
        if self._settings.starts_variant:
            record.update(contract.metrics(self._settings.algorithm, now.state))
        return record

    # --- Stopping ---

    def _reason_to_stop(self) -> str | None:
        now, target = self._progress, self._settings.target
        if target is not None and now.best.penalty == 0 and now.best.value <= target:
            return "The target is reached."
        # A resumed run first ends the generation that it had begun.
        has_converged = self._has_converged() and not now.pending
        if has_converged and not (now.is_polishing() or self._polish_is_due()):
            return "The population has converged."
        return "The budget is spent." if now.nfev >= self._settings.max_evals else None

    def _has_converged(self) -> bool:
        now, tol = self._progress, self._settings.tol
        if tol is None or now.state is None or now.generation < 1:
            return False
        return bool(self._settings.algorithm.should_stop(now.state, tol))

    def _close(self, error: BaseException | None) -> None:
        if self._closed:
            return
        self._closed = True
        # After Ctrl-C inside a step of ours the generator may be ahead of the run, so the last
        # checkpoint stands. While points are out for evaluation the two always agree.
        pending = self._progress.pending
        is_evaluating = self._asked and pending is not None and len(pending.waiting()) > 0
        if error is None or is_evaluating:
            self._save()
        self._callbacks.close(self._progress, error)

    def _save(self) -> None:
        if self._checkpoint:
            self._checkpoint.write(self._progress, self._history, self._rng, self._settings)
