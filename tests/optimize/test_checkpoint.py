import json
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_equal
from scipy.optimize import LinearConstraint

from optuna_de import IMDE, minimize
from optuna_de.algorithms.registry import ALGORITHMS, STANDALONE, make_algorithm
from optuna_de.optimize.flat import _flatten, _rebuild
from tests.helpers import FIXTURES, sphere, start_python

BOX = [(-5, 5)] * 2
PATH = Path("run.npz")


def stopping_after(count):
    calls = iter(range(count))

    def objective(x):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return sphere(x)

    return objective


def small_run(name, objective, **options):
    algorithm = make_algorithm(name, population_size=12)
    return minimize(objective, BOX, algorithm, **{"max_evals": 120, "seed": 0} | options)


@pytest.mark.parametrize(("name", "screening"), [*((n, False) for n in STANDALONE), ("imde", True)])
def test_a_resumed_run_ends_as_one_never_stopped_and_repeats_nothing(name, screening):
    for count in (5, 19, 0, 41):
        with pytest.raises(KeyboardInterrupt):
            small_run(name, stopping_after(count), checkpoint=PATH, screening=screening)
    resumed = small_run(name, stopping_after(120 - 65), checkpoint=PATH, screening=screening)
    assert_equal(dict(resumed), dict(small_run(name, sphere, screening=screening)))
    finished = small_run(name, stopping_after(0), checkpoint=PATH, screening=screening)
    assert_equal(dict(finished), dict(resumed))


# The horizon makes "auto" sweep, as in a long run. Without one it goes on to CMA-ES.
@pytest.mark.parametrize(
    ("name", "settings"),
    [("auto", {"horizon": 4_500, "engine_share": 0.1}), ("auto", {}), ("de", {})],
)
def test_every_stage_resumes_and_so_do_skipped_and_projected_points(name, settings):
    limits = LinearConstraint([[1, 1, 1], [1, 0, 0]], [1, -1], [1, 9], keep_feasible=True)
    options = {"max_evals": 400, "seed": 0, "polish": True, "constraints": limits}
    algorithm = make_algorithm(name, population_size=8, **settings)

    def run(objective, **more):
        return minimize(lambda x: 1e13 + objective(x), [(-5, 5)] * 3, algorithm, **options, **more)

    resumed = None
    while resumed is None:
        with suppress(KeyboardInterrupt):
            resumed = run(stopping_after(13), checkpoint=PATH)
    assert_equal(dict(resumed), dict(run(sphere)))


def test_a_killed_run_resumes():
    code = """
import os, signal, time
from optuna_de import minimize
def objective(x, calls=[]):
    time.sleep(0.02)
    calls.append(1)
    if len(calls) > 5 and os.path.getsize("run.npz") > 8000:
        os.kill(os.getpid(), signal.SIGKILL)
    return (x * x).sum(axis=1)
minimize(objective, [(-5, 5)] * 2, max_evals=30_000, seed=0, vectorized=True, checkpoint="run.npz")
"""
    assert start_python(code).wait(120) == -9
    options, seen = {"max_evals": 30_000, "seed": 0, "vectorized": True}, []
    resumed = minimize(sphere, BOX, checkpoint=PATH, callbacks=seen.append, **options)
    assert seen[0]["generation"] > 0
    assert_equal(dict(resumed), dict(minimize(sphere, BOX, **options)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"algorithm": "jade"}, "algorithm='imde', not 'jade'"),
        ({"algorithm": IMDE(k=3)}, "k=2, not 3"),
        ({"bounds": [(-5, 6)] * 2}, "other bounds"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"max_evals": 200}, "max_evals=100, not 200"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(change, message):
    options = {"bounds": BOX, "max_evals": 100, "seed": 0, "checkpoint": PATH}
    minimize(sphere, **options)
    before = PATH.read_bytes()
    with pytest.raises(ValueError, match=message):
        minimize(sphere, **options | change)
    assert PATH.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"notes",
        lambda data: data[: len(data) // 2],
        lambda data: data[:900] + bytes(b ^ 1 for b in data[900:1200]) + data[1200:],
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(damage):
    small_run("imde", sphere, checkpoint=PATH)
    PATH.write_bytes(damaged := damage(PATH.read_bytes()))
    with pytest.raises(ValueError, match="is damaged"):
        small_run("imde", sphere, checkpoint=PATH)
    assert PATH.read_bytes() == damaged


def test_a_newer_format_is_refused():
    np.savez(PATH, header=json.dumps({"format": "optuna-de checkpoint", "version": 99}))
    with pytest.raises(ValueError, match="needs a newer optuna-de"):
        small_run("imde", sphere, checkpoint=PATH)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_version_1_checkpoint_opens(name):
    """Each fixture is `small_run`, interrupted after 40 evaluations."""
    shutil.copy(FIXTURES / "checkpoints_v1" / f"{name}.npz", PATH)
    result = small_run(name, stopping_after(80), checkpoint=PATH)
    assert (result.nfev, result.history[0]["nfev"]) == (120, 12)
    assert result.fun <= result.history[1]["best_value"]


@dataclass
class Grown:
    old: float
    count: int = 3
    limit: float | None = 0.5
    scales: np.ndarray = field(default_factory=lambda: np.ones(1))


def test_a_field_that_the_file_lacks_takes_its_default_and_a_stored_none_stays():
    assert _rebuild(Grown, "a", {"a.old": np.array(2.0)}, {}) == Grown(2.0)
    changed = Grown(2.0, 4, None, np.zeros(1))
    assert _rebuild(Grown, "a", _flatten(changed, "a"), {}) == changed
    with pytest.raises(KeyError):
        _rebuild(Grown, "a", {"a.count": np.array(1)}, {})
