import json
import pickle
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_equal
from scipy.optimize import LinearConstraint

from optuna_de import IMDE, MIDE, Optimizer, minimize
from tests.helpers import FIXTURES, sphere, start_python
from tests.variants import VARIANTS, Dithering

BOX = [(-5, 5)] * 2
PATH = Path("run.npz")


def stopping_after(count):
    calls = iter(range(count))

    def objective(x):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return sphere(x)

    return objective


def off_centre(x, centre):
    return sphere(x - centre)


def small_run(name, objective, **options):
    algorithm = VARIANTS[name](population_size=12)
    return minimize(objective, BOX, algorithm, **{"max_evals": 120, "seed": 0} | options)


@pytest.mark.parametrize(("name", "screening"), [*((n, False) for n in VARIANTS), ("imde", True)])
def test_a_resumed_run_ends_as_one_never_stopped_and_repeats_nothing(name, screening):
    """Each resumed call first evaluates the stored best point again."""
    for count in (5, 1 + 19, 0, 1, 1 + 41):
        with pytest.raises(KeyboardInterrupt):
            small_run(name, stopping_after(count), checkpoint=PATH, screening=screening)
    resumed = small_run(name, stopping_after(1 + 120 - 65), checkpoint=PATH, screening=screening)
    assert_equal(dict(resumed), dict(small_run(name, sphere, screening=screening)))
    finished = small_run(name, stopping_after(1), checkpoint=PATH, screening=screening)
    assert_equal(dict(finished), dict(resumed))


# The horizon makes "auto" sweep, as in a long run. Without one it goes on to CMA-ES.
@pytest.mark.parametrize(
    ("name", "settings"),
    [("auto", {"horizon": 4_500, "engine_share": 0.1}), ("auto", {}), ("de", {})],
)
def test_every_stage_resumes_and_so_do_skipped_and_projected_points(name, settings):
    limits = LinearConstraint([[1, 1, 1], [1, 0, 0]], [1, -1], [1, 9], keep_feasible=True)
    options = {"max_evals": 400, "seed": 0, "polish": True, "constraints": limits}
    algorithm = VARIANTS[name](population_size=8, **settings)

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
options = {"max_evals": 30_000, "seed": 0, "vectorized": True, "checkpoint": "run.npz"}
minimize(objective, [(-5, 5)] * 2, "imde", **options)
"""
    assert start_python(code).wait(120) == -9
    options, seen = {"max_evals": 30_000, "seed": 0, "vectorized": True}, []
    resumed = minimize(sphere, BOX, checkpoint=PATH, callbacks=seen.append, **options)
    assert seen[0]["generation"] > 0
    assert_equal(dict(resumed), dict(minimize(sphere, BOX, "imde", **options)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"algorithm": "jade"}, "algorithm='imde', not 'jade'"),
        ({"algorithm": IMDE(k=3)}, "k=2, not 3"),
        ({"bounds": [(-5, 6)] * 2}, "other bounds"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"max_evals": 200}, "max_evals=100, not 200"),
        ({"args": (-3.0,)}, "other args"),
        ({"fun": lambda x, centre: sphere(x - centre) + 1e-3}, "another objective"),
        ({"fun": lambda x, centre: np.nan}, "another objective"),
        ({"constraints": lambda x: 4 - x[0]}, "other constraints"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(change, message):
    options = {"fun": off_centre, "bounds": BOX, "algorithm": "imde", "args": (1.0,)}
    options |= {"max_evals": 100, "seed": 0, "checkpoint": PATH}
    minimize(**options)
    before = PATH.read_bytes()
    with pytest.raises(ValueError, match=message):
        minimize(**options | change)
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


@pytest.mark.parametrize(
    "data",
    [
        np.array,
        pd.Series,
        list,
        lambda cells: {"cells": cells},
        lambda cells: pd.DataFrame([cells]),
    ],
)
def test_args_are_known_by_their_content_even_where_they_leave_the_best_value_alone(data):
    options = {"max_evals": 30, "seed": 0, "checkpoint": PATH}
    for _ in range(2):
        minimize(lambda x, _: sphere(x), BOX, args=(data([1.0, 2.0]),), **options)
    with pytest.raises(ValueError, match="other args"):
        minimize(lambda x, _: sphere(x), BOX, args=(data([1.0, 2.5]),), **options)


@pytest.mark.parametrize("name", ["auto", "de"])
@pytest.mark.parametrize(
    "constraint",
    [
        lambda low: LinearConstraint([1, 1], low),
        lambda low: LinearConstraint([1, 1], 2, 2) if low == 2 else None,
        lambda low: lambda x: low - x[0],
    ],
)
def test_a_relaxed_constraint_is_another_problem(name, constraint):
    def run(low, **options):
        return small_run(name, sphere, constraints=constraint(low), polish=True, **options)

    for _ in range(2):
        assert_equal(dict(run(2, checkpoint=PATH)), dict(run(2)))
    with pytest.raises(ValueError, match="other constraints"):
        run(1, checkpoint=PATH)


def test_a_run_that_only_failed_is_refused_once_its_objective_is_mended():
    for _ in range(2):
        assert not small_run("de", lambda x: np.nan, checkpoint=PATH).success
    with pytest.raises(ValueError, match="another objective"):
        small_run("de", sphere, checkpoint=PATH)


def test_a_refusal_names_the_budget_and_not_the_sizes_that_follow_from_it():
    minimize(sphere, BOX, "auto", max_evals=20, checkpoint=PATH)
    with pytest.raises(ValueError, match="max_evals=20, not 40"):
        minimize(sphere, BOX, "auto", max_evals=40, checkpoint=PATH)


def test_a_noisy_objective_resumes():
    noise = np.random.default_rng(0)
    first, again = (
        small_run("de", lambda x: sphere(x) + noise.normal(), checkpoint=PATH) for _ in range(2)
    )
    assert_equal(dict(again), dict(first))


@pytest.mark.parametrize("unit", [1e-20, 1, 1e8])
def test_rounding_at_a_minimum_of_zero_is_no_edit_and_a_small_change_is_one(unit):
    def run(offset):
        options = {"max_evals": 400, "seed": 0, "checkpoint": PATH}
        return minimize(lambda x: unit * (sphere(x) + offset), BOX, **options)

    assert run(0).fun == run(1e-15).fun < 1e-15 * unit
    with pytest.raises(ValueError, match="another objective"):
        run(1e-6)


def test_the_stored_best_is_evaluated_on_the_workers_and_an_error_there_loses_nothing():
    def broken_map(function, items):
        raise ConnectionError

    stored = small_run("de", sphere, checkpoint=PATH)
    before = PATH.read_bytes()
    with pytest.raises(ConnectionError) as caught:
        small_run("de", sphere, checkpoint=PATH, workers=broken_map)
    assert (caught.value.result.fun, PATH.read_bytes()) == (stored.fun, before)


@pytest.mark.parametrize(
    ("algorithm", "integrality"),
    [("imde", None), (MIDE(population_size=12, g_l=3), None), ("auto", None), ("auto", [1, 0])],
)
def test_a_run_resumes_with_the_checkpoints_own_algorithm(algorithm, integrality):
    options = {"max_evals": 150, "seed": 0, "integrality": integrality}
    with pytest.raises(KeyboardInterrupt):
        minimize(stopping_after(70), BOX, algorithm, checkpoint=PATH, **options)
    assert Optimizer(BOX, checkpoint=PATH, **options).result.nfev == 70
    resumed = minimize(sphere, BOX, checkpoint=PATH, **options)
    assert_equal(dict(resumed), dict(minimize(sphere, BOX, algorithm, **options)))


def test_a_checkpoint_of_the_users_variant_asks_for_that_variant():
    minimize(sphere, BOX, Dithering(), max_evals=30, checkpoint=PATH)
    with pytest.raises(ValueError, match="Dithering"):
        minimize(sphere, BOX, max_evals=30, checkpoint=PATH)


def test_todays_formats_open():
    """Each fixture is this run stopped within its polish."""
    options = {"max_evals": 120, "seed": 0, "integrality": [1, 0], "args": (np.array([1.3, 2]),)}
    whole = minimize(off_centre, BOX, **options)
    shutil.copy(FIXTURES / "checkpoint_4.npz", PATH)
    assert minimize(off_centre, BOX, checkpoint=PATH, **options).fun == pytest.approx(whole.fun)
    optimizer = pickle.loads((FIXTURES / "optimizer_2.pickle").read_bytes())
    while not optimizer.done:
        optimizer.tell(off_centre(optimizer.ask(), *options["args"]))
    assert optimizer.result.fun == pytest.approx(whole.fun)
