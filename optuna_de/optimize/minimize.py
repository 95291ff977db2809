"""`minimize`: the loop around `Optimizer`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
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
from optuna_de.optimize.checkpoint import Checkpoint
from optuna_de.optimize.constraints import (
    EQUALITY_TOLERANCE,
    Constraint,
    checked_constraints,
    offsets_of,
)
from optuna_de.optimize.objective import Objective, evaluate, evaluate_at_once
from optuna_de.optimize.optimizer import Optimizer
from optuna_de.optimize.result import Result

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
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r:.80}: call minimize(fun, bounds).")
    arguments = args if isinstance(args, tuple) else (args,)
    objective = Objective(fun, arguments, checked_constraints(constraints, vectorized), vectorized)
    with open_executor(workers) as executor:
        if checkpoint is not None:
            guard = partial(_still_gives, objective, executor)
            limits = [(each.low, each.high) for each in objective.constraints]
            problem = {"args": digest(arguments), "constraints": digest(limits)}
            checkpoint = Checkpoint(Path(checkpoint), problem, guard)
        optimizer = Optimizer(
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
        with _result_on_error(lambda: optimizer.result), optimizer:
            spend_budget(optimizer, objective, executor, progress_bar)
    return optimizer.result


def spend_budget(
    optimizer: Optimizer,
    objective: Objective,
    executor: Executor | None,
    progress_bar: bool,
    observe: Callable[[Floats, Floats | None], None] | None = None,
) -> None:
    """Runs the `optimizer` to its end. `observe` sees the values and violations as they come."""

    def take(
        rows: Indices, values: Floats, violations: Floats | None, inequalities: Floats | None
    ) -> None:
        if observe:
            observe(values, violations)
        optimizer._take(rows, values, violations, inequalities)

    optimizer._keeps_feasible = objective.keeps_feasible
    if narrow := [limits for limits in objective.constraints if limits.is_narrow.any()]:
        optimizer._equalities = partial(offsets_of, narrow)
    budget, spent = optimizer._settings.max_evals, optimizer._progress.nfev
    with tqdm(total=budget, initial=spent, unit="eval", disable=not progress_bar) as bar:
        while not optimizer.done:
            evaluate(objective, executor, *optimizer._waiting(), take)
            if progress_bar:
                bar.set_postfix(best=optimizer._progress.best.value, refresh=False)
                bar.update(optimizer._progress.nfev - bar.n)


def _still_gives(
    objective: Objective, executor: Executor | None, stored: Result, inequalities: Floats | None
) -> bool:
    """Whether a checkpoint's best point keeps its value and its constraints', but for noise.

    A constraint that was relaxed leaves the violation at 0, but moves the point's `inequalities`.
    """
    # A run in which every evaluation failed has no best point, so any of its points stands in.
    points = stored.population[:1] if np.isnan(stored.x).any() else np.array([stored.x])
    if not len(points):
        return True
    margins = np.empty(0) if inequalities is None else inequalities
    is_known = np.isfinite(margins)

    def scores(value: float, violation: float, rows: Floats | None) -> list[float]:
        if math.isnan(value) or violation == math.inf:
            value = violation = math.inf
        if rows is None or rows.size != margins.size:
            rows = np.full_like(margins, np.nan)
        # A point on an edge may fall on either side of it by rounding.
        return [value, max(violation, EQUALITY_TOLERANCE), *rows.ravel()[is_known]]

    def evaluate_again() -> list[float]:
        values, violations, rows = evaluate_at_once(objective, executor, points.copy())
        return scores(values.item(), 0.0 if violations is None else violations.item(), rows)

    # A converged value can be mostly rounding, so the first best value gives the scale.
    sizes = (abs(record["best_value"]) for record in stored.history)
    scale = min(next((size for size in sizes if size < math.inf), 0.0), _LARGEST_SCALE)
    scales = [scale, scale, *[_LARGEST_SCALE] * int(is_known.sum())]  # on an edge, all is rounding
    before = scores(stored.fun, stored.violation, margins)
    with _result_on_error(lambda: stored):
        return check_stored(before, evaluate_again, scale=scales) != "changed"


@contextmanager
def _result_on_error(so_far: Callable[[], Result]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        vars(error)["result"] = result = so_far()
        error.add_note(
            f"The best value in {result.nfev} evaluations was {result.fun}, at {result.x}. "
            "This exception's `result` attribute holds the run so far."
        )
        raise
