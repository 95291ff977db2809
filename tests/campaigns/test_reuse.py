"""Stored runs of built-in code are reused, and those of the user's code only on request."""

import errno
import functools
import json
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.pruners import MedianPruner
from optuna.samplers import RandomSampler
from sklearn.datasets import load_iris
from sklearn.metrics import make_scorer, roc_auc_score
from sklearn.tree import ExtraTreeClassifier

from optuna_de import DE, IMDESampler, MLflowTracker, meta_tune
from optuna_de.benchmarks import Problem, TuningTask, bench, classic, engineering, suite
from optuna_de.campaigns.runs import studies
from tests.helpers import sphere

BOX = [(-5, 5)] * 3
SPHERE = classic("sphere", 3)
SMALL = DE(population_size=10)
RUNS = Path("mlruns/campaigns/runs")
FIRST_FORMAT = {"algorithm", "problem", "seed", "error", "nfev", "trace"}


def values(task, method, **options):
    budget = {"max_evals": 12 if isinstance(task, TuningTask) else 100}
    options = budget | {"runs": 2, "report": False, "progress_bar": False} | options
    return np.array([run.best_value() for run in bench(task, method, **options).runs])


def stored():
    return {path: path.read_bytes() for path in RUNS.glob("*.json")}


def runs_done(*arguments, **options):
    """How many a campaign adds to the folder, in which it must change nothing."""
    before = stored()
    values(*arguments, **options)
    assert before.items() <= stored().items()
    return len(stored()) - len(before)


def bowl(trial):
    return trial.suggest_float("x", -5, 5) ** 2


@dataclass(frozen=True, kw_only=True)
class Subclass(DE):
    pass


class OwnProblem(Problem):
    pass


def shifted(function):
    return functools.wraps(function)(lambda x: function(x) + 1)


BUILT_IN = {
    "a function": lambda: (SPHERE, "imde"),
    "a shifted one": lambda: (classic("shifted_sphere", 2), SMALL),
    "a sum": lambda: (classic("composite1", 2), "auto"),
    "constraints": lambda: (engineering("spring"), SMALL),
    "a library's": lambda: (suite("bbob_mixed", [1], 2)[0], SMALL),
    "a table": lambda: (suite("hpo", "cifar10")[0], "tpe:n_startup_trials=3"),
}
OWN = {
    "a built-in's name": lambda: (Problem("sphere", sphere, SPHERE.bounds, 0), SMALL),
    "a wrapper": lambda: (replace(SPHERE, function=shifted(SPHERE.function)), SMALL),
    "inside our partial": lambda: (
        replace(
            SPHERE, function=functools.partial(classic("composite1", 3).function.func, (sphere,))
        ),
        SMALL,
    ),
    "a constraint": lambda: (replace(SPHERE, constraints=lambda x: x[:, :1]), SMALL),
    "a subclass of Problem": lambda: (OwnProblem("sphere", SPHERE.function, BOX), SMALL),
    "a subclass of a variant": lambda: (SPHERE, Subclass(population_size=10)),
    "a solver": lambda: (SPHERE, {"de": lambda problem, *_: problem(np.ones(3))}),
    "a sampler's maker": lambda: (suite("hpo", "cifar10")[0], RandomSampler),
    "an objective": lambda: (TuningTask("cifar10", bowl), "random"),
}


@pytest.mark.parametrize("make", BUILT_IN.values(), ids=BUILT_IN)
def test_runs_of_built_in_code_are_reused(make):
    assert [runs_done(*make(), reuse=reuse) for reuse in (None, None, False, None)] == [2, 0, 2, 0]


@pytest.mark.parametrize("make", OWN.values(), ids=OWN)
def test_runs_of_the_users_code_are_reused_on_request(make, capsys):
    values(SPHERE, SMALL)
    assert [runs_done(*make()), runs_done(*make())] == [2, 2]
    (line,) = capsys.readouterr().err.splitlines()
    assert all(part in line for part in ("2 stored runs", "reuse=True", "--reuse"))
    assert runs_done(*make(), reuse=True, runs=3) == 1


@pytest.mark.filterwarnings("ignore:constrained_layout")
def test_a_function_as_a_samplers_setting_is_the_users_code():
    functions = [lambda trial: [0] for _ in range(3)]  # each at an address of its own
    sweeps = ({"constraints_func": [function]} for function in functions)

    def tuned(**options):
        before, task, sweep = len(stored()), suite("hpo", "cifar10"), next(sweeps)
        meta_tune("imde", task, sweep=sweep, max_evals=2, runs=10, progress_bar=False, **options)
        return len(stored()) - before

    assert [tuned(), tuned(), tuned(reuse=True)] == [40, 20, 0]
    with pytest.raises(ValueError, match="share one"):
        meta_tune("imde", TuningTask("t", bowl), sweep={"constraints_func": functions})


def test_a_new_release_of_a_sampler_does_its_runs_again(monkeypatch):
    def done():
        task, methods = suite("hpo", "cifar10"), ["imde", "imde:preset=paper", "random"]
        return runs_done(task, methods, max_evals=2, runs=1)

    assert done() == 3
    monkeypatch.setattr(studies, "SAMPLER_REVISION", -1)
    assert done() == 1
    monkeypatch.setattr(optuna, "__version__", "99.0.0")
    assert done() == 1


def test_the_pruner_and_the_unit_of_the_budget_tell_runs_apart():
    def done(**options):
        return runs_done(TuningTask("t", bowl), "random", runs=1, reuse=True, **options)

    steps = {"max_evals": None, "max_steps": 12}
    cases = [{}, steps, {"pruner": MedianPruner()}, {"pruner": MedianPruner(n_warmup_steps=3)}]
    assert [done(**case) for case in cases * 2] == [1] * 4 + [0] * 4


def test_a_request_that_finds_no_stored_run_says_so(capsys):
    said = []
    for optimum in (0, None):
        values(Problem("p", sphere, BOX, optimum), SMALL, reuse=True)
        said.append(len(capsys.readouterr().err.splitlines()))
    assert said == [0, 1]


def test_an_edit_that_spares_the_stored_best_is_not_missed_by_default():
    def task(gain):
        return TuningTask("t", lambda trial: bowl(trial) - gain * (bowl(trial) > 9))

    assert min(values(task(0), "random")) > 0 > max(values(task(50), "random"))


EDITS = {
    "a value": lambda v: Problem("p", lambda x: sphere(x) + v, BOX),
    "a tiny scale": lambda v: Problem("p", lambda x: v * 1e-20 * sphere(x), BOX),
    "a constraint": lambda v: Problem("p", sphere, BOX, constraints=lambda x: -v - x[:, :2]),
    "an objective": lambda v: TuningTask(
        "t", lambda trial: bowl(trial) + v * 0.1**trial.number + v
    ),
    "a range": lambda v: TuningTask("t", lambda trial: trial.suggest_float("x", -5, 5 + v) ** 2),
    "a parameter": lambda v: TuningTask("t", lambda t: bowl(t) + 0 * t.suggest_int(f"n{v}", 0, 3)),
    "failures": lambda v: TuningTask("t", lambda trial: math.nan if v == 1 else bowl(trial)),
    "objects": lambda v: TuningTask("t", lambda t: v + len(t.suggest_categorical("c", [(), (1,)]))),
}


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
@pytest.mark.parametrize("make", EDITS.values(), ids=EDITS)
def test_the_guard_overrules_a_request_after_an_edit(make):
    method = "random" if isinstance(make(1), TuningTask) else SMALL
    assert [runs_done(make(v), method, reuse=True) for v in (1, 1, 2, 2)] == [2, 0, 2, 0]


def test_the_guard_costs_one_evaluation_for_all_methods_and_seeds():
    calls = []
    task = TuningTask("t", lambda trial: calls.append(1) or bowl(trial))
    problem = Problem("p", lambda x: calls.extend(x) or sphere(x), BOX)
    solver = {"mine": lambda problem, *_: problem(np.arange(12).reshape(4, 3) % 5)}
    for arguments in [(task, ["random", "tpe"]), (problem, ["de", "jade"]), (problem, solver)]:
        first = values(*arguments)
        calls.clear()
        assert (values(*arguments, reuse=True) == first).all()
        assert len(calls) == 1


def test_the_guard_passes_an_objective_that_reads_the_best_value_so_far():
    def objective(trial):
        if trial.number and bowl(trial) - trial.number < trial.study.best_value:
            trial.set_user_attr("model", "saved")
        return bowl(trial) - trial.number

    assert [runs_done(TuningTask("t", objective), "random", reuse=True) for _ in "ab"] == [2, 0]


def test_a_sampler_with_a_warm_start_or_a_function_is_found_again():
    def warm():
        source = optuna.create_study(study_name="earlier", sampler=RandomSampler(0))
        source.optimize(bowl, n_trials=3)
        settings = {"source_studies": [source], "constraints_func": lambda trial: [0]}
        return functools.partial(IMDESampler, **settings)

    task, makers = TuningTask("t", bowl), [warm(), warm()]
    assert [runs_done(task, maker, max_evals=2, reuse=True) for maker in makers] == [2, 0]


def noisy(shift, calls=math.inf, rng=np.random.default_rng(0)):  # noqa: B008
    """A problem that is killed after so many `calls`. A run of `SMALL` makes 10."""

    def function(x):
        nonlocal calls
        if (calls := calls - 1) < 0:
            raise KeyboardInterrupt
        return shift + rng.random(len(x))

    return Problem("p", function, BOX)


def test_noisy_code_is_reused_on_the_users_word(capsys):
    first = values(noisy(0), SMALL)
    assert (values(noisy(0), SMALL, reuse=True) == first).all()
    assert "Noise" in capsys.readouterr().err
    assert min(values(noisy(5), SMALL)) > 5


def test_a_killed_campaign_of_edited_code_falls_back_on_no_old_run():
    methods = [SMALL, replace(SMALL, f=0.9)]
    values(noisy(0), methods, runs=3)
    with pytest.raises(KeyboardInterrupt):
        values(noisy(5, calls=15), methods)
    assert runs_done(noisy(5), methods, runs=3, reuse=True) == 5
    assert min(values(noisy(5), methods, runs=3, reuse=True)) > 5


def test_stopping_to_add_the_forgotten_request_loses_nothing():
    values(noisy(0), SMALL)
    with pytest.raises(KeyboardInterrupt):
        values(noisy(0, calls=5), SMALL)
    assert runs_done(noisy(0), SMALL, reuse=True) == 0


def test_doing_one_method_again_spares_the_runs_of_the_others():
    values(noisy(0), [SMALL, "jade"])
    again = values(noisy(0), SMALL)
    assert runs_done(noisy(0), [SMALL, "jade"], reuse=True) == 0
    assert (values(noisy(0), SMALL, reuse=True) == again).all()


@pytest.mark.parametrize(
    "space", [{"sweep": {"f": [0.3, 0.9]}}, {"search": {"f": FloatDistribution(0.1, 1)}}]
)
def test_a_killed_meta_tuning_of_edited_code_falls_back_on_no_old_run(space):
    def medians(problem, **options):
        options |= {"max_evals": 20, "runs": 1, "n_trials": 3, "progress_bar": False}
        return meta_tune(SMALL, problem, **space, **options).table["best_value/p"]

    medians(noisy(0))
    with pytest.raises(KeyboardInterrupt):
        medians(noisy(5, calls=3))
    assert medians(noisy(5), reuse=True).min() > 5


def test_runs_that_are_done_again_get_an_mlflow_run_of_their_own(store, capsys):
    def run_id(**options):
        options |= {"max_evals": 20, "runs": 1, "progress_bar": False, "tracker": MLflowTracker()}
        return meta_tune(SMALL, noisy(0), sweep={"f": [SMALL.f]}, **options).run_id

    assert run_id() != run_id() == run_id(reuse=True)
    assert capsys.readouterr().err.count("--reuse") == 1


def test_an_estimators_task_is_known_by_its_data_and_settings():
    X, y = load_iris(return_X_y=True)

    def done(X, method="predict", **settings):
        model, scoring = (
            ExtraTreeClassifier(random_state=0, **settings),
            make_scorer(roc_auc_score, response_method=method),
        )
        task = TuningTask.from_estimator(
            model, {"max_depth": [9]}, X, y == 0, cv=2, scoring=scoring
        )
        return runs_done(task, "random", max_evals=1, runs=1, reuse=True)

    assert [done(X), done(X + 1), done(X, max_features=4), done(X, "predict_proba")] == [1] * 4
    assert done(X) == 0


@pytest.mark.parametrize("method", ["auto", "imde"])
def test_the_guard_passes_unchanged_constraints_and_integers(method):
    problem = replace(vessel := engineering("pressure_vessel"), function=lambda x: vessel(x))
    assert [runs_done(problem, method, max_evals=500, reuse=True) for _ in range(2)] == [2, 0]


def test_runs_in_the_first_format_are_taken_only_for_their_own_dimension():
    """Their files name no dimension. They are marked here by a duration that no run has."""
    options = {"max_evals": 100, "runs": 2, "report": False, "progress_bar": False}
    RUNS.mkdir(parents=True)
    for run in bench(SPHERE, SMALL, directory=None, **options).runs:
        fields = {k: v for k, v in vars(run).items() if k in FIRST_FORMAT}
        stored_run = fields | {"version": 1, "seconds": -1}
        (RUNS / f"{run.seed:032}.json").write_text(json.dumps(stored_run))
    for dim, is_taken in [(4, False), (3, True), (3, True)]:
        runs = bench(classic("sphere", dim), SMALL, **options).runs
        assert [run.seconds == -1 for run in runs] == [is_taken] * 2


def test_the_guard_runs_on_the_workers(dask_client):
    def objective(trial):
        from distributed import get_worker

        get_worker()  # it fails anywhere else
        return trial.suggest_float("x", 0, 1)

    arguments, options = (TuningTask("t", objective), "random"), {"jobs": dask_client}
    assert [runs_done(*arguments, **options, reuse=True) for _ in range(2)] == [2, 0]


def test_a_directory_that_cannot_be_written_is_named(monkeypatch):
    def write_text(path, text):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", write_text)
    with pytest.raises(OSError, match="directory here: No space left on device"):
        values(SPHERE, SMALL, directory="here")
    assert not list(Path("here/runs").iterdir())
