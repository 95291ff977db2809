"""`minimize`: the loop around `Optimizer`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from optuna_de._support.executors import MapLike, open_executor
from optuna_de.algorithms.base import Algorithm
from optuna_de.core.arrays import Floats, Indices
from optuna_de.core.records import Callback
from optuna_de.optimize.box import BoundsLike
from optuna_de.optimize.constraints import Constraint, checked_constraints, offsets_of
from optuna_de.optimize.objective import Objective, evaluate
from optuna_de.optimize.optimizer import Optimizer
from optuna_de.optimize.result import Result


def minimize(
    fun: Callable[..., Any],
    bounds: BoundsLike,
    algorithm: str | Algorithm[Any] = "imde",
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
    workers: int | Executor | MapLike = 1,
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
        algorithm: A variant or its name; "imde" by default. For the best answer, use "auto".
        args: Further arguments for `fun`; none by default.
        max_evals: The budget, which is never exceeded; 10,000 per variable by default.
        seed: Makes the run reproducible; `None` by default.
        vectorized: Whether `fun` and the constraints take an (n, D) array and return a row
            for each point; False by default.
        x0: One point, or several, to put in the first population.
        integrality: True for each variable that takes integers only.
        constraints: One or several of: a function `g(x)` whose results must be at most 0, a
            `LinearConstraint` or a `NonlinearConstraint`. A feasible point beats an infeasible
            one, and of two infeasible ones the smaller summed violation wins. Equalities are met
            to within 1e-6, and with `keep_feasible=True` `fun` sees feasible points only.
        target: Stop after the generation in which a feasible point reaches this value.
        callbacks: Functions called with each generation's record, whose attributes `x` and `fun`
            are the best so far. Returning True stops the run.
        progress_bar: Whether to show one; False by default.
        workers: A number of processes (-1 for all cores), a `concurrent.futures` executor, a
            Dask client, a `multiprocessing` pool or a function like `map`; 1 by default. It does
            not affect the result.
        screening: Let a model of past evaluations pick each child from many. It costs
            milliseconds per point, so it suits costly objectives; False by default.
        checkpoint: A file to save the run to, and to resume from if it exists.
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
        try:
            with optimizer:
                spend_budget(optimizer, objective, executor, progress_bar)
        except BaseException as error:
            vars(error)["result"] = result = optimizer.result
            error.add_note(
                f"The best value in {result.nfev} evaluations was {result.fun}, at {result.x}. "
                "This exception's `result` attribute holds the run so far."
            )
            raise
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

    loop = optimizer._loop
    loop.keeps_feasible = objective.keeps_feasible
    if narrow := [limits for limits in objective.constraints if limits.is_narrow.any()]:
        loop.equalities = partial(offsets_of, narrow)
    with tqdm(
        total=loop.max_evals, initial=loop.progress.nfev, unit="eval", disable=not progress_bar
    ) as bar:
        while not optimizer.done:
            evaluate(objective, executor, *optimizer._waiting(), take)
            if progress_bar:
                bar.set_postfix(best=loop.progress.best.value, refresh=False)
                bar.update(loop.progress.nfev - bar.n)
