"""`minimize`, and the optimizer behind it, which evaluates its own points."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from optuna_de._support.executors import Executor, Workers, open_executor
from optuna_de._support.guard import check_stored
from optuna_de._support.identity import digest
from optuna_de.algorithms.base import Algorithm
from optuna_de.core.arrays import Floats, Indices
from optuna_de.core.records import Callback
from optuna_de.optimize.box import BoundsLike
from optuna_de.optimize.constraints import EQUALITY_TOLERANCE, Constraint
from optuna_de.optimize.objective import Objective
from optuna_de.optimize.optimizer import Optimizer
from optuna_de.optimize.projection import projected
from optuna_de.optimize.result import Result
from optuna_de.optimize.scores import Scores

_LARGEST_SCALE = 1e6  # a wild first value must not hide an edit from the check of a checkpoint


def minimize(
    fun: Callable[..., Any],
    bounds: BoundsLike,
    algorithm: str | Algorithm[Any] | None = None,
    *,
    args: tuple[Any, ...] = (),
    max_evals: int | None = None,
    seed: int | None = None,
    vectorized: bool = False,
    x0: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    target: float | None = None,
    callbacks: Callback | Iterable[Callback] | None = None,
    progress_bar: bool = False,
    workers: Workers = 1,
    screening: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    tol: float | None = None,
    polish: bool | None = None,
) -> Result:
    """Minimises `fun` within `bounds`.

    An exception in `fun`, or Ctrl-C, is raised again with the outcome so far as its `result`
    attribute. A value of NaN counts as a failed evaluation.

    Args:
        fun: Called as `fun(x, *args)`.
        bounds: One (low, high) pair per variable, or a `scipy.optimize.Bounds`.
        algorithm: A variant or its name. By default it is "auto"; "imde" with `screening=True`;
            and the checkpoint's own when a run resumes.
        args: Further arguments for `fun`. Anything but a tuple is passed as one argument.
        max_evals: The budget, which is never exceeded; 10,000 per variable by default.
        seed: Makes the run reproducible; `None` by default.
        vectorized: Whether `fun` and the constraints take an (n, D) array and return a row
            for each point; False by default.
        x0: One point, or several, to put in the first population.
        integrality: True for each variable that takes integers only.
        constraints: One or several of: a function `g(x)` whose results must be at most 0, a
            `LinearConstraint` or a `NonlinearConstraint`. A feasible point beats an infeasible
            one, and of two infeasible ones the smaller summed violation wins. Equalities are met
            to within 1e-6. `fun` is also called at infeasible points, unless a constraint has
            `keep_feasible=True`.
        target: Stop after the generation in which a feasible point reaches this value.
        callbacks: Functions called with each generation's record, whose attributes `x` and `fun`
            are the best so far. Returning True stops the run.
        progress_bar: Whether to show one; False by default.
        workers: A number of processes (-1 for all cores), a `concurrent.futures` executor, a
            Dask client, a `multiprocessing` pool or a function like `map`; 1 by default. It does
            not affect the result, if a vectorized `fun` treats each row alone. An executor of
            yours stays usable after an error.
        screening: Let a model of past evaluations pick each child from many. It costs
            milliseconds per point, so it suits costly objectives; False by default.
        checkpoint: A file to save the run to, and to resume from if it exists. On resuming, its
            best point is evaluated again, outside the budget, to see that the problem is the same.
        tol: Stop once the standard deviation of the population's values is at most `tol` times
            the size of their mean; `None` by default, which spends the budget.
        polish: Whether to refine the best point by BFGS, within the budget. By default only
            "auto" does, and only its polish follows inequalities and tries other integers.

    Returns:
        A `Result`, with the best point as `x`, its value as `fun` and the run's traces.

    Example:
        >>> minimize(lambda x: x @ x, [(-5, 5)] * 3, max_evals=5_000, seed=0).fun < 1e-6
        True
    """
    objective = Objective(fun, args, constraints, vectorized)
    with open_executor(workers) as executor:
        minimizer = Minimizer(
            objective,
            executor,
            bounds,
            algorithm,
            max_evals=max_evals,
            seed=seed,
            x0=x0,
            integrality=integrality,
            target=target,
            callbacks=callbacks,
            screening=screening,
            checkpoint=checkpoint,
            tol=tol,
            polish=polish,
        )
        with minimizer.result_on_error(), minimizer:
            minimizer.run(progress_bar)
    return minimizer.result


class Minimizer(Optimizer):
    """An `Optimizer` that knows its `objective`, and evaluates it on the `executor` or here."""

    def __init__(
        self, objective: Objective, executor: Executor | None, *args: Any, **settings: Any
    ) -> None:
        self._objective, self._executor = objective, executor
        super().__init__(*args, **settings)

    def run(
        self,
        progress_bar: bool = False,
        observe: Callable[[Floats, Floats | None], None] | None = None,
    ) -> None:
        """Goes on to the end. `observe` sees the values and violations as they come."""

        def take(rows: Indices, scores: Scores) -> None:
            if observe:
                observe(scores.values, scores.violations)
            if scores.violations is not None and self._objective.keeps_feasible:
                self._progress.skipped += int(np.count_nonzero(scores.violations))
            self._take(rows, scores)

        budget, spent = self._settings.max_evals, self._progress.nfev
        with tqdm(total=budget, initial=spent, unit="eval", disable=not progress_bar) as bar:
            while not self.done:
                self._objective.evaluate(*self._waiting(), self._executor, take)
                if progress_bar:
                    bar.set_postfix(best=self._progress.best.value, refresh=False)
                    bar.update(self._progress.nfev - bar.n)

    @contextmanager
    def result_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            vars(error)["result"] = result = self.result
            error.add_note(
                f"The best value in {result.nfev} evaluations was {result.fun}, at {result.x}. "
                "This exception's `result` attribute holds the run so far."
            )
            raise

    def _adjust(self, genes: Floats, points: Floats) -> None:
        if narrow := self._objective.narrow:
            box = self._settings.box
            points[:] = projected(points, narrow, box)
            genes[:, box.continuous] = box.encode(points)[:, box.continuous]

    def _problem(self) -> dict[str, str]:
        limits = [(each.low, each.high) for each in self._objective.constraints]
        return {"args": digest(self._objective.args), "constraints": digest(limits)}

    def _is_same_problem(self) -> bool:
        """Whether the best point keeps its value and its constraints', but for noise.

        A constraint that was relaxed leaves the violation at 0, but moves the inequalities.
        """
        stored, inequalities = self.result, self._progress.so_far()[0].inequalities
        # A run in which every evaluation failed has no best point, so any of its points stands in.
        points = stored.population[:1] if np.isnan(stored.x).any() else np.array([stored.x])
        if not len(points):
            return True
        margins = np.empty(0) if inequalities is None else inequalities
        is_known = np.isfinite(margins)

        def compared(value: float, violation: float, rows: Floats | None) -> list[float]:
            if math.isnan(value) or violation == math.inf:
                value = violation = math.inf
            if rows is None or rows.size != margins.size:
                rows = np.full_like(margins, np.nan)
            # A point on an edge may fall on either side of it by rounding.
            return [value, max(violation, EQUALITY_TOLERANCE), *rows.ravel()[is_known]]

        def evaluate_again() -> list[float]:
            found: list[Scores] = []
            self._objective.evaluate(
                np.arange(1), points.copy(), self._executor, lambda _, scores: found.append(scores)
            )
            values, violations, rows = found[0]
            return compared(values.item(), 0.0 if violations is None else violations.item(), rows)

        # A converged value can be mostly rounding, so the first best value gives the scale. On an
        # edge, all of an inequality is rounding.
        sizes = (abs(record["best_value"]) for record in stored.history)
        scale = min(next((size for size in sizes if size < math.inf), 0.0), _LARGEST_SCALE)
        scales = [scale, scale, *[_LARGEST_SCALE] * int(is_known.sum())]
        before = compared(stored.fun, stored.violation, margins)
        with self.result_on_error():
            return check_stored(before, evaluate_again, scale=scales) != "changed"
