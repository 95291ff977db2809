"""The polish refines a run's best point. It is a `BFGS` descent or a `LocalSearch`.

Both are dataclasses that a snapshot can hold, and have the same members:

    propose(left, tried, box, rng)  The polish, and up to `left` points to evaluate next. It gives
                                    no points once it is done.
    after(scored, box, rng)         The polish once it knows those points' scores.
    is_feasible                     Whether it has reached a feasible point.
    is_done
"""

from optuna_de.optimize.polish.bfgs import BFGS
from optuna_de.optimize.polish.integers import LocalSearch
from optuna_de.optimize.polish.slopes import Scored

__all__ = ["BFGS", "LocalSearch", "Scored"]
