"""A stored run is reused only while the user's code still gives it, and never silently."""

import errno
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import optuna
import pytest
from optuna.samplers import GridSampler, RandomSampler, TPESampler
from sklearn.datasets import load_iris
from sklearn.tree import ExtraTreeClassifier

from optuna_de import DE, IMDESampler, MLflowTracker, meta_tune
from optuna_de.benchmarks import Problem, TuningTask, bench, classic, suite
from optuna_de.campaigns import recorded_points, run_groups
from optuna_de.campaigns.problem_job import ProblemJob
from optuna_de.campaigns.study_job import StudyJob
from tests.helpers import sphere

BOX = [(-5, 5)] * 3
SPHERE = classic("sphere", 3)
SMALL = DE(population_size=10)


@pytest.fixture(autouse=True)
def _every_run_is_quick(monkeypatch):
    monkeypatch.setattr(run_groups, "QUICK_SECONDS", math.inf)  # even on a busy machine


def run(task, method, **options):
    """The runs' durations, which a run that is done again does not repeat."""
    budget = 30 if isinstance(task, TuningTask) else 600
    options = {"max_evals": budget, "runs": 2, "report": False, "progress_bar": False} | options
    return np.array([each.seconds for each in bench(task, method, **options).runs])


def assert_edit_is_seen(make, capsys):
    """`make(value)` gives a task and a method. Taking the edit back finds the first runs again."""
    first = run(*make(1))
    assert capsys.readouterr().err == ""
    assert (run(*make(1)) == first).all()
    assert "2 checked by" in capsys.readouterr().err
    edited = run(*make(2))
    assert (edited != first).all()
    assert capsys.readouterr().err.startswith("Set aside 2 stored runs, since")
    assert (run(*make(2)) == edited).all()
    assert (run(*make(1)) == first).all()


def bowl(trial):
    return trial.suggest_float("x", -5, 5) ** 2


PROBLEMS = {
    "a slice": lambda v: Problem("p", lambda x: sphere(x[:, :v]), BOX),
    "near the optimum": lambda v: Problem("p", lambda x: np.maximum(sphere(x), v / 100), BOX),
    "a tiny scale": lambda v: Problem("p", lambda x: v * 1e-20 * sphere(x), BOX, -1),
    "a constraint": lambda v: Problem("p", sphere, BOX, constraints=lambda x: v - x[:, :2]),
    "one of ours": lambda v: Problem("sphere", lambda x: v * SPHERE(x), SPHERE.bounds),
}


@pytest.mark.parametrize("edit", PROBLEMS)
def test_an_edited_problem(edit, capsys):
    assert_edit_is_seen(lambda value: (PROBLEMS[edit](value), SMALL), capsys)


def from_a_file(value):
    Path("data.txt").write_text(str(value))
    return lambda trial: bowl(trial) + float(Path("data.txt").read_text())


def pruning(value):
    def objective(trial):
        trial.report(found := bowl(trial), 0)
        if trial.should_prune():
            raise optuna.TrialPruned
        return found + value * trial.number + len(trial.study.trials)

    return objective


def training(obeys=True, limit=5, late=0, noise=lambda: 0):
    def objective(trial):
        if (x := trial.suggest_float("x", -5, 5)) > limit:
            raise optuna.TrialPruned
        for step in range(3):
            trial.report(x**2 + late * step + noise(), step)
            if obeys and trial.should_prune():
                raise optuna.TrialPruned
        return x**2 + noise()

    return objective


def with_objects(value):
    models = [ExtraTreeClassifier(), (1, 2), max]

    def objective(trial):
        models[0].set_params(max_depth=trial.number)
        return models.index(trial.suggest_categorical("model", models)) + value

    return objective


OBJECTIVES = {
    "a data file": from_a_file,
    "a range": lambda v: lambda trial: trial.suggest_float("x", -5, 5 + v) ** 2,
    "a new parameter": lambda v: lambda trial: bowl(trial) + 0 * trial.suggest_int(f"n{v}", 0, 3),
    "a constraint": lambda v: lambda trial: trial.set_constraint("c", -v) or bowl(trial),
    "one branch": lambda v: lambda trial: [0, 1, 1 + v][trial.suggest_categorical("k", range(3))],
    "failures": lambda v: lambda trial: math.nan if v == 1 else bowl(trial),
    "one that prunes and reads its study": pruning,
    "pruning taken out": lambda v: training(obeys=v == 1),
    "pruning put in": lambda v: training(obeys=v == 2),
    "its own rule for pruning": lambda v: training(limit=4 * v - 3),
    "a later report": lambda v: training(late=v),
    "one that chooses among objects": with_objects,
}


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
@pytest.mark.parametrize("edit", OBJECTIVES)
def test_an_edited_objective(edit, capsys):
    assert_edit_is_seen(lambda value: (TuningTask("t", OBJECTIVES[edit](value)), "random"), capsys)


def late_variant(value):
    @dataclass(frozen=True, kw_only=True)
    class Mine(DE):
        def propose(self, state, targets, progress, rng):
            rng.random(value if progress > 0.9 else 0)
            return super().propose(state, targets, progress, rng)

    return Mine(population_size=10)


def late_solver(value):
    def solver(problem, max_evals, seed):
        problem(np.random.default_rng(seed).uniform(-5, 5, (max_evals - 1, 3)))
        problem(np.full(3, 5 / value))

    return solver


@pytest.mark.parametrize("make", [late_variant, late_solver])
@pytest.mark.parametrize("length", [50, 20_000])
def test_an_edit_late_in_an_optimizer(make, length, capsys, monkeypatch):
    monkeypatch.setattr(recorded_points, "RECORDING_LENGTH", length)
    problem = Problem("p", lambda x: -x.sum(axis=1), BOX, -20)
    assert_edit_is_seen(lambda value: (problem, {"mine": make(value)}), capsys)


SAMPLERS = {
    "late": lambda v: lambda seed: TPESampler(seed=seed, n_startup_trials=25 + v),
    "ours": lambda v: lambda seed: IMDESampler(seed=seed + v, cost_aware=True),
    "grid": lambda v: lambda seed: GridSampler({"x": [0, 1, v + 1]}, seed=seed),
    "constrained": lambda v: (
        lambda seed: TPESampler(
            seed=seed, constraints_func=lambda t: [t.user_attrs["x"] * (v - 1.5)]
        )
    ),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("edit", SAMPLERS)
def test_an_edited_sampler(edit, capsys):
    def objective(trial):
        trial.set_user_attr("x", np.array(trial.suggest_float("x", -5, 5)))
        return bowl(trial)

    assert_edit_is_seen(lambda value: (TuningTask("t", objective), SAMPLERS[edit](value)), capsys)


def test_two_variants_of_one_name_are_kept_apart():
    methods = {"a": late_variant(1), "b": late_variant(2)}
    first = run(SPHERE, methods, tolerance=0)
    assert len(set(first)) == 4
    assert (run(SPHERE, methods, tolerance=0) == first).all()


def test_runs_of_old_code_do_not_join_those_of_the_new():
    def task(value):
        return TuningTask("t", lambda trial: bowl(trial) + value)

    old, new = run(task(1), "random", runs=3), run(task(2), "random", runs=1)
    more = run(task(2), "random", runs=3)
    assert more[0] == new[0]
    assert not set(more) & set(old)


def test_seeds_that_separate_calls_have_run_are_put_together():
    task = TuningTask("t", bowl)
    parts = [*run(task, "random", seed=2), *run(task, "random", seed=0)]
    assert sorted(run(task, "random", runs=4)) == sorted(parts)


def test_an_edit_that_one_methods_points_show_outdates_the_others_too():
    def task(value):
        return TuningTask("t", lambda trial: value * (trial.suggest_float("x", 0, 1) == 1))

    methods = {"corner": lambda seed: GridSampler({"x": [1]}), "random": "random"}
    assert not set(run(task(1), methods)) & set(run(task(2), methods))


CORNER_FIRST = {"corner": lambda seed: GridSampler({"x": [1]}), "random": "random"}


def edited_in_a_corner(value, runs_before_kill=math.inf):
    started = []

    def objective(trial):
        if type(trial.study.sampler) in (GridSampler, RandomSampler) and trial.number == 0:
            started.append(1)
        if len(started) > runs_before_kill:
            raise KeyboardInterrupt
        return value * (trial.suggest_float("x", 0, 1) == 1)

    return TuningTask("t", objective)


@pytest.mark.parametrize("finished", [0, 2, 3])
@pytest.mark.parametrize("resumed", [CORNER_FIRST, "random"], ids=["both", "the other alone"])
def test_a_kill_does_not_forget_an_edit(finished, resumed):
    old = run(edited_in_a_corner(1), CORNER_FIRST)
    with pytest.raises(KeyboardInterrupt):
        run(edited_in_a_corner(2, finished), CORNER_FIRST)
    new = run(edited_in_a_corner(2), resumed)
    assert not set(new) & set(old)
    assert (run(edited_in_a_corner(2), resumed) == new).all()


def test_an_edit_that_is_taken_back_after_a_kill_finds_all_old_runs():
    old = run(edited_in_a_corner(1), CORNER_FIRST)
    with pytest.raises(KeyboardInterrupt):
        run(edited_in_a_corner(2, 2), CORNER_FIRST)
    assert (run(edited_in_a_corner(1), CORNER_FIRST) == old).all()
    assert (run(edited_in_a_corner(1), "random") == old[2:]).all()


def test_an_edit_of_a_method_is_remembered_for_tasks_that_do_not_show_it():
    def method(value):
        return {
            "mine": lambda problem, *_: problem(np.full(3, value if problem.name == "a" else 0))
        }

    a, b = (Problem(name, sphere, BOX, -1) for name in "ab")
    old = run([a, b], method(1))
    run(a, method(2))
    assert not set(run([a, b], method(2))) & set(old)


def test_new_runs_do_not_join_those_that_an_edit_has_outdated():
    def problem(name, value):
        return Problem(name, lambda x: sphere(x) + value, BOX)

    run([problem("b", 1), problem("a", 1)], SMALL)
    run(problem("a", 2), SMALL)
    run(problem("b", 1), [SMALL, "de"])
    arguments = [problem("a", 2), problem("b", 1)], "de"
    assert (run(*arguments) == run(*arguments)).all()


def test_a_check_costs_a_tenth_of_a_run_at_most():
    calls = []
    task = TuningTask("t", lambda trial: calls.append(1) or bowl(trial))
    problem = Problem("p", lambda x: calls.extend(x) or sphere(x), BOX)
    for own, method, most in [
        (task, "random", 3),
        (task, RandomSampler, 3),
        (problem, SMALL, 30),
        (problem, late_variant(1), 30),
    ]:
        run(own, method, runs=5)
        calls.clear()
        run(own, method, runs=5)
        assert 2 <= len(calls) <= most


def test_built_in_code_is_not_checked(monkeypatch, capsys):
    campaigns = [(SPHERE, "imde"), (suite("hpo", ["cifar10"])[0], "random")]
    first = [run(*each) for each in campaigns]
    for kind in (ProblemJob, StudyJob):
        for name in ("run", "probes", "replay"):
            monkeypatch.setattr(kind, name, None)
    assert np.array_equal([run(*each) for each in campaigns], first)
    line = (
        f"Reused 2 of 2 runs from {Path('mlruns/campaigns')}: 2 of built-in code, which needs no "
        "check. reuse=False or --no-reuse runs all again."
    )
    assert capsys.readouterr().err.splitlines() == [line, line]


def test_noise_resumes_unchecked_but_hides_no_large_edit(capsys):
    rng = np.random.default_rng(0)

    def task(value):
        return TuningTask("t", lambda trial: bowl(trial) + rng.normal() + value)

    noisy = Problem("p", lambda x: sphere(x) + rng.random(len(x)), BOX)
    for arguments, culprit in [
        ((task(0), "random"), "t"),
        ((noisy, late_variant(1)), "p"),
        ((SPHERE, {"mine": lambda problem, *_: problem(rng.random((9, 3)))}), "mine"),
        ((TuningTask("u", bowl), {"mine": lambda seed: RandomSampler(rng.integers(99))}), "mine"),
    ]:
        assert (run(*arguments) == run(*arguments)).all()
        assert f"2 unchecked, as {culprit} is noisy" in capsys.readouterr().err
    assert (run(task(0), "random") != run(task(1000), "random")).all()
    assert (run(noisy, {"v": late_variant(1)}) != run(noisy, {"v": late_variant(2)})).all()


def test_taking_back_an_edit_of_a_noisy_objective_that_prunes_finds_its_runs():
    rng = np.random.default_rng(0)

    def task(shift):
        return TuningTask("t", training(noise=lambda: shift + 5 * rng.normal()))

    first = run(task(0), "random")
    assert (run(task(1e4), "random") != first).all()
    assert (run(task(0), "random") == first).all()


def test_a_noisy_estimators_task_is_known_by_its_data_and_settings():
    X, y = load_iris(return_X_y=True)

    def seconds(X, **settings):
        model = ExtraTreeClassifier(**settings)
        task = TuningTask.from_estimator(model, {"max_depth": [1, 2]}, X, y, cv=2)
        return run(task, "random", max_evals=2, runs=1)[0]

    assert len({seconds(X), seconds(X + 1), seconds(X, max_features=1)}) == 3


@pytest.mark.parametrize("task", [SPHERE, Problem("p", sphere, BOX)], ids=["ours", "own"])
def test_reuse_false_runs_all_again_and_deletes_nothing(task):
    old = run(task, SMALL, runs=3)
    files = {path: path.read_bytes() for path in Path("mlruns/campaigns/runs").iterdir()}
    new = run(task, SMALL, reuse=False)
    later = run(task, SMALL, runs=3)
    assert (later[:2] == new).all()
    assert not set(later) & set(old)
    assert all(path.read_bytes() == content for path, content in files.items())


def test_a_killed_run_without_reuse_does_not_fall_back_on_the_old_runs():
    stops = []

    def function(x):
        if stops:
            raise stops.pop()
        return sphere(x)

    problem = Problem("p", function, BOX)
    old = run(problem, SMALL)
    stops.append(KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        run(problem, SMALL, reuse=False)
    new = run(problem, SMALL)
    assert not set(new) & set(old)
    assert (run(problem, SMALL) == new).all()


def test_killed_meta_tuning_without_reuse_falls_back_on_no_old_run(capsys):
    rng = np.random.default_rng(0)

    def errors(shift, calls=math.inf, **options):
        def function(x):
            nonlocal calls
            if (calls := calls - 1) < 0:
                raise KeyboardInterrupt
            return shift + 10 * rng.random(len(x))

        options |= {"max_evals": 50, "runs": 1, "progress_bar": False}
        tuning = meta_tune(SMALL, Problem("p", function, BOX), sweep={"f": [0.3, 0.9]}, **options)
        return list(tuning.table["error/p"])

    assert max(errors(0)) < 2
    with pytest.raises(KeyboardInterrupt):
        errors(2, calls=7, reuse=False)
    capsys.readouterr()
    resumed = errors(2)
    assert min(resumed) > 2
    assert capsys.readouterr().err.startswith("Reused 1 of")
    assert errors(2) == resumed


def test_meta_tuning_checks_its_runs_and_says_so_once(store, capsys):
    def tuned(value, **options):
        problem = Problem("p", lambda x: sphere(x) + value, BOX)
        options |= {"max_evals": 50, "runs": 1, "progress_bar": False, "tracker": MLflowTracker()}
        tuning = meta_tune(SMALL, problem, sweep={"f": [SMALL.f]}, **options)
        return tuning.run_id, tuning.table["error/p"][0]

    first, edited = tuned(0), tuned(100)
    assert edited[1] == pytest.approx(first[1] + 100)
    capsys.readouterr()
    assert tuned(100) == edited
    assert capsys.readouterr().err.count("Reused 1 of 1 run from") == 1
    assert len({first[0], edited[0], tuned(100, reuse=False)[0]}) == 3  # MLflow's runs


def test_checks_run_on_the_workers(dask_client):
    def objective(trial):
        from distributed import get_worker

        get_worker()  # it fails anywhere else
        return trial.suggest_float("x", 0, 1)

    first = run(TuningTask("t", objective), RandomSampler, jobs=dask_client)
    assert (run(TuningTask("t", objective), RandomSampler, jobs=dask_client) == first).all()


def test_a_directory_that_cannot_be_written_is_named(monkeypatch):
    def write_text(path, text):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", write_text)
    with pytest.raises(OSError, match="directory here: No space left on device"):
        run(SPHERE, SMALL, directory="here")
    assert not list(Path("here/runs").iterdir())
