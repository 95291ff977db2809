import multiprocessing
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool
from pathlib import Path

import psutil
import pytest
from numpy.testing import assert_equal

from optuna_de import DE, minimize
from optuna_de.benchmarks import Problem, bench
from tests.helpers import sphere, start_python, wait_until

BOX = [(-1, 1)] * 2
GOOD, BAD = [0.25, 0.25], [0.5, 0.5]


@pytest.fixture(scope="module")
def cluster():
    from distributed import Client

    options = {"n_workers": 1, "threads_per_worker": 7, "dashboard_address": None}
    options |= {"host": "127.0.0.1", "protocol": "tcp://"}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with Client(processes=False, set_as_default=False, **options) as client:
        yield client


@pytest.fixture(
    params=["threads", "executor.map", "pool", "pool.map", "dask", "dask executor", "map"]
)
def workers(request, cluster):
    with ThreadPoolExecutor(2) as threads, ThreadPool(2) as pool:
        yield {
            "threads": threads,
            "executor.map": threads.map,
            "pool": pool,
            "pool.map": pool.map,
            "dask": cluster,
            "dask executor": cluster.get_executor(),
            "map": map,
        }[request.param]


def test_an_error_surfaces_and_keeps_finished_work_and_the_workers_stay_usable(workers):
    def objective(x):
        if x.tolist() != GOOD:
            time.sleep(0.1)
            raise ZeroDivisionError
        return sphere(x)

    with pytest.raises(ZeroDivisionError) as caught:
        minimize(objective, BOX, DE(population_size=6), x0=GOOD, workers=workers)
    assert (caught.value.result.nfev, caught.value.result.fun) == (1, 0.125)
    options = {"algorithm": DE(population_size=4), "max_evals": 8, "seed": 0}
    assert_equal(
        dict(minimize(sphere, BOX, workers=workers, **options)),
        dict(minimize(sphere, BOX, **options)),
    )


def test_a_map_may_lose_the_order_but_no_result():
    def run(workers):
        return dict(minimize(sphere, BOX, "imde", max_evals=200, seed=0, workers=workers))

    assert_equal(run(lambda function, items: map(function, items[::-1])), run(1))
    with pytest.raises(ValueError, match="a result for each of 50"):
        run(lambda function, items: map(function, items[1:]))


def test_on_a_pool_an_error_overtakes_slow_calls_and_no_more_start():
    started, release = [], threading.Event()

    def objective(x):
        started.append(x)
        if x.tolist() == BAD:
            raise ZeroDivisionError
        assert release.wait(60)
        return 0.0

    with ThreadPool(2) as pool:
        with pytest.raises(ZeroDivisionError):
            minimize(objective, BOX, x0=[GOOD, BAD], workers=pool.map)
        release.set()
        pool.close()
        pool.join()
    assert len(started) == 2


def test_an_error_that_cannot_be_unpickled_still_comes_home():
    class SolverError(Exception):
        def __init__(self, code, reason):
            super().__init__(f"{reason} ({code})")

    def objective(x):
        raise SolverError(3, "no mesh")

    with pytest.raises(RuntimeError, match=r"raised SolverError: no mesh \(3\)"):
        minimize(objective, BOX, workers=2)
    with pytest.raises(SolverError):
        minimize(objective, BOX, workers=map)


def test_an_error_kills_our_processes_quietly(monkeypatch):
    def objective(x, ballast):
        if x.tolist() == BAD:
            raise ZeroDivisionError
        return sphere(x) if x.tolist() == GOOD else time.sleep(600)

    crashes, before = [], set(multiprocessing.active_children())
    monkeypatch.setattr(threading, "excepthook", crashes.append)
    with pytest.raises(ZeroDivisionError):  # the ballast fills the pipe to the workers
        minimize(objective, BOX, x0=[GOOD, BAD], args=(bytes(200_000),), workers=2)
    assert (crashes, set(multiprocessing.active_children()) - before) == ([], set())


@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_no_process_outlives_the_program(ending):
    code = """
import os, pathlib, signal, time
from optuna_de import minimize
signal.signal(signal.SIGINT, signal.default_int_handler)
def objective(x):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(600)
minimize(objective, [(0, 1)], workers=2)
"""
    program = start_python(code, start_new_session=True, stderr=subprocess.PIPE)
    wait_until(lambda: len(list(Path().glob("*.pid"))) == 2)
    workers = [psutil.Process(int(path.stem)) for path in Path().glob("*.pid")]
    if ending == "kill":
        program.kill()
    else:
        os.killpg(program.pid, signal.SIGINT)  # as a terminal does
    errors = program.communicate(timeout=60)[1]  # the workers hold this pipe too
    assert errors.count("Traceback") == (ending == "ctrl-c")
    wait_until(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers), 30)


def test_a_failed_run_on_dask_ends_the_campaign(cluster, tmp_path):
    def solver(problem, max_evals, seed):
        (tmp_path / f"{seed}.started").touch()
        time.sleep(0.1)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        bench(Problem("p", sphere, BOX), [solver], runs=100, jobs=cluster, directory=None)
    wait_until(lambda: not any(cluster.processing().values()))
    assert len(list(tmp_path.glob("*.started"))) < 100


def test_a_vectorized_generation_is_split_by_the_width_of_the_workers(cluster):
    def batch_size(workers):
        options = {"max_evals": 70, "vectorized": True, "workers": workers}
        return minimize(lambda x: [len(x)] * len(x), BOX, DE(population_size=70), **options).fun

    with ThreadPool(5) as pool:
        assert [batch_size(w) for w in (cluster, cluster.get_executor(), pool.map)] == [10, 10, 14]
