"""The IMDE paper's functions. It only names them, so they have their usual forms and bounds.

`quartic` has no noise. The paper's two penalty functions must differ from these usual ones, as no
algorithm there gets under 70.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize

from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_choice, check_integer
from optuna_de.problems import classic_functions as f
from optuna_de.problems.problem import Problem

Function = Callable[[Floats], Floats]

# name: (function, low, high), in the paper's order F1 to F28
_PLAIN: dict[str, tuple[Function, float, float]] = {
    "rothyp": (f.rotated_hyper_ellipsoid, -65.536, 65.536),
    "schwefel2": (f.schwefel_1_2, -100, 100),
    "sphere": (f.sphere, -5.12, 5.12),
    "sum2": (f.sum_squares, -10, 10),
    "sumpow": (f.sum_powers, -1, 1),
    "ackley": (f.ackley, -32.768, 32.768),
    "dixon": (f.dixon_price, -10, 10),
    "griewank": (f.griewank, -600, 600),
    "infinity": (f.infinity, -1, 1),
    "levy": (f.levy, -10, 10),
    "mishra1": (f.mishra_1, 0, 1),
    "mishra2": (f.mishra_2, 0, 1),
    "mishra11": (f.mishra_11, -10, 10),
    "multimodal": (f.multimodal, -10, 10),
    "penalty1": (f.penalty_1, -50, 50),
    "penalty2": (f.penalty_2, -50, 50),
    "plateau": (f.plateau, -5.12, 5.12),
    "powell": (f.powell, -4, 5),
    "qing": (f.qing, -500, 500),
    "quartic": (f.quartic, -1.28, 1.28),
    "quintic": (f.quintic, -10, 10),
    "rastrigin": (f.rastrigin, -5.12, 5.12),
    "rosenbrock": (f.rosenbrock, -5, 10),
    "schwefel22": (f.schwefel_2_22, -100, 100),
    "schwefel26": (f.schwefel_2_26, -500, 500),
    "step": (f.step, -100, 100),
    "styblinski_tang": (f.styblinski_tang, -5, 5),
    "trid": (f.trid, -1, 1),  # times D²
}
# F31 to F34. The paper does not define them; at the origin these sums give its 0, 29, 32 and 29.
_COMPOSITES: dict[str, tuple[Function, ...]] = {
    "composite1": (f.rastrigin, f.schwefel_2_22, f.sphere),
    "composite2": (f.griewank, f.rastrigin, f.rosenbrock),
    "composite3": (f.ackley, f.penalty_2, f.rosenbrock, f.schwefel_2_22),
    "composite4": (f.ackley, f.griewank, f.rastrigin, f.rosenbrock, f.schwefel_2_22),
}
# F35 to F43
_SHIFTED = ["ackley", "powell", "rastrigin", "rosenbrock", "rothyp"]
_SHIFTED += ["schwefel2", "schwefel22", "sphere", "sum2"]
NAMES = [*_PLAIN, *_COMPOSITES, *(f"shifted_{name}" for name in _SHIFTED)]


def _summed(parts: tuple[Function, ...], x: Floats) -> Floats:
    total: Floats = np.sum([part(x) for part in parts], axis=0)
    return total


def _shifted(function: Function, shift: Floats, x: Floats) -> Floats:
    return function(x - shift)


def _lowest_nearby(function: Function, dim: int) -> float:
    """A composite's parts have their minima at 0 or at 1, and its own lies beside one of them."""
    searches = (
        minimize(
            lambda x: float(function(x[None])[0]),
            np.full(dim, start),
            method="L-BFGS-B",
            jac="3-point",
            bounds=[(0, 1.5)] * dim,
            options={"ftol": 1e-15, "gtol": 1e-10, "maxfun": 10**6},
        )
        for start in (0.002, 1.0)
    )
    return min(float(search.fun) for search in searches)


def classic(name: str, dim: int = 30) -> Problem:
    """One of the IMDE paper's functions.

    Args:
        name: Its lower-case name, such as "rastrigin", "composite1" or "shifted_ackley".
        dim: The number of variables, 30 by default.

    Returns:
        The `Problem`, with its known optimum.
    """
    check_choice("A classic function", name, NAMES)
    check_integer("dim", dim, 4 if name.endswith("powell") else 2, f" for {name}")
    if name in _COMPOSITES:
        total = partial(_summed, _COMPOSITES[name])
        return Problem(name, total, [(-100, 100)] * dim, _lowest_nearby(total, dim))
    function, low, high = _PLAIN[name.removeprefix("shifted_")]
    if name == "trid":
        low, high = low * dim**2, high * dim**2
    if name.startswith("shifted_"):
        # The paper gives no shift. This one is irregular, and within a fifth of the range.
        shift = 0.2 * (high - low) * np.sin(np.arange(1.0, dim + 1))
        function = partial(_shifted, function, shift)
    optima = {
        "mishra1": 2.0,
        "mishra2": 2.0,
        "plateau": 30.0,
        "schwefel26": -418.9828872724338 * dim,
        "styblinski_tang": -39.16616570377142 * dim,
        "trid": -dim * (dim + 4) * (dim - 1) / 6,
    }
    return Problem(name, function, [(low, high)] * dim, optima.get(name, 0.0))
