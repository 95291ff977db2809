"""Processor time per evaluation on a vectorised sphere, beside the peers.

python -m tuning.speed [peers] [auto] [scaling] [memory] [tracking]
"""

from __future__ import annotations

import itertools
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from scipy.optimize import differential_evolution

from optuna_de import DE, DEEDM, EMPADE, IMDE, IMPEDE, JADE, LSHADE, MIDE, MPEDE, minimize

EVALS = 100_000
REPEATS = 5
ALGORITHMS = {
    variant.name: variant
    for variant in (IMDE, IMPEDE, MIDE, EMPADE, DEEDM, DE, JADE, LSHADE, MPEDE)
}


def sphere(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", x, x)


def ours(name: str, size: int | None, dim: int, evals: int = EVALS) -> int:
    """With a `size`, the population is held there."""
    algorithm = ALGORITHMS[name](population_size=size) if size else name
    if size and "min_population_size" in algorithm.settings():
        algorithm = replace(algorithm, min_population_size=size)
    bounds = [(-100, 100)] * dim
    return minimize(sphere, bounds, algorithm, max_evals=evals, seed=0, vectorized=True).nfev


def scipy_de(size: int, dim: int) -> int:
    result = differential_evolution(
        lambda x: sphere(x.T),
        [(-100, 100)] * dim,
        strategy="rand1bin",
        init=np.random.default_rng(0).uniform(-100, 100, (size, dim)),
        maxiter=EVALS // size - 1,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=0,
    )
    return (result.nit + 1) * size


def minion(name: str, dim: int, evals: int = EVALS) -> int:
    import minionpy

    options = {"population_size": 18 * dim, "x_tol": -1.0}
    bounds = [(-100, 100)] * dim
    solver = getattr(minionpy, name)(
        lambda x: sphere(np.array(x)).tolist(), bounds, maxevals=evals, seed=0, options=options
    )
    return solver.optimize().nfev


def pymoo_de() -> int:
    from pymoo.algorithms.soo.nonconvex.de import DE
    from pymoo.optimize import minimize as run
    from pymoo.problems.single import Sphere

    return run(
        Sphere(30), DE(pop_size=100), ("n_eval", EVALS // 20), seed=0
    ).algorithm.evaluator.n_eval


def microseconds(methods: dict[str, Callable[[], int]], repeats: int) -> dict[str, float]:
    """The best of several rounds, in each of which every method runs once."""
    best = dict.fromkeys(methods, np.inf)
    for _ in range(repeats):
        for label, run in methods.items():
            started = time.process_time()
            evaluations = run()
            best[label] = min(best[label], (time.process_time() - started) / evaluations * 1e6)
    return best


def peers() -> None:
    held = [name for name in ALGORITHMS if name not in ("lshade", "de-edm")]
    times = microseconds(
        {
            "SciPy, N=100": partial(scipy_de, 100, 30),
            "pymoo, N=100": pymoo_de,
            **{f"{name}, N=100": partial(ours, name, 100, 30) for name in held},
            "minionpy L-SHADE, N=540 to 4": partial(minion, "LSHADE", 30),
            "lshade, N=540 to 4": partial(ours, "lshade", None, 30),
            "SciPy, N=250, 10-D": partial(scipy_de, 250, 10),
            "de-edm, N=250, 10-D": partial(ours, "de-edm", 250, 10),
        },
        REPEATS,
    )
    for label, cost in times.items():
        if label.startswith(("SciPy", "minionpy")):
            peer = label
        print(f"{label:30} {cost:6.2f} us  {cost / times[peer]:5.2f} of {peer}")


def auto() -> None:
    for dim, budget in itertools.product((10, 30), (200, 5_000, 10_000)):
        methods = {"RDEx": partial(minion, "RDEX", dim, budget * dim)}
        methods |= {n: partial(ours, n, None, dim, budget * dim) for n in ("auto", "lsrtde")}
        times = microseconds(methods, 3)
        print(f"{dim}-D, {budget} D:", *(f"{n} {cost:.2f} us" for n, cost in times.items()))


def scaling() -> None:
    print("Time per evaluation (and peak MB) at N=100, D=30, 10,000 evaluations, then at ten times")
    shapes = {"base": (100, 30, 10_000), "N": (1000, 30, 10_000), "D": (100, 300, 10_000)}
    shapes["budget"] = (100, 30, 100_000)
    for name in ALGORITHMS:
        runs = {label: partial(ours, name, *shape) for label, shape in shapes.items()}
        cells = []
        for label, cost in microseconds(runs, 2).items():
            tracemalloc.start()
            runs[label]()
            cells.append(
                f"{label} {cost:5.1f} us ({tracemalloc.get_traced_memory()[1] / 1e6:4.1f})"
            )
            tracemalloc.stop()
        print(f"{name:7}", *cells, sep="  ")


def memory() -> None:
    ours("de-edm", 250, 10, 25_000_000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"DE-EDM, 25 million evaluations: {peak:.0f} MB")


def tracking() -> None:
    """Five cheap functions of CEC 2014 in 30-D at the full budget, into a SQLite store."""
    from optuna_de import MLflowTracker  # here, so that `memory` does not count their weight
    from optuna_de.benchmarks import bench, suite

    problems, seconds = suite("cec2014", [5, 10, 15, 20, 25]), []
    with TemporaryDirectory() as folder:
        for tracker in (None, MLflowTracker(tracking_uri=f"sqlite:///{folder}/mlflow.db")):
            started = time.perf_counter()
            options = {"directory": None, "report": False, "progress_bar": False}
            bench(problems, ["imde", "lshade"], runs=1, tracker=tracker, **options)
            seconds.append(time.perf_counter() - started)
    print(f"A campaign takes {seconds[0]:.1f} s, and {seconds[1]:.1f} s with tracking")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, auto, scaling, memory, tracking)}
    for name in sys.argv[1:] or ["peers", "auto", "scaling"]:
        parts[name]()
