"""Studies with several objectives."""

import math

import moocore
import numpy as np
import optuna
import pytest

from optuna_de import IMDESampler, MIDESampler
from optuna_de.samplers.trace import StudyTrace, study_records
from tests.samplers.objectives import configurations, members, mixed, run

pytestmark = pytest.mark.filterwarnings("ignore:The value nan")
TWO = {"directions": ["minimize", "minimize"]}


def curve(trial):
    """The front is (x, (1 - x)²), whose hypervolume up to (1, 1) is 2/3."""
    x = trial.suggest_float("x", 0, 1)
    return x, (1 - x) ** 2 + sum((trial.suggest_float(f"y{i}", -2, 2) - 1) ** 2 for i in range(2))


def missed(study):
    points = [trial.user_attrs.get("true", trial.values) for trial in study.best_trials]
    return 1 - moocore.hypervolume(points, ref=[1, 1]) * 1.5


def test_every_sampler_finds_the_front_in_mixed_directions(make_each, preset):
    def objective(trial):
        first, second = curve(trial)
        trial.set_user_attr("true", [first, second])
        return 1e-9 * first, -1e9 * second

    count = 45 if preset == "tuning" else 360
    study = run(make_each(n_trials=count), objective, count, directions=["minimize", "maximize"])
    assert missed(study) < 0.2


def eventful(trial):
    loss = mixed(trial)
    trial.set_constraint("rate", 2e-6 - trial.params["rate"])
    if trial.number % 7 == 3:
        raise optuna.TrialPruned
    odd = {4: math.nan, 6: math.inf, 8: 1e12}.get(trial.number % 11, loss)
    return odd, -math.log(trial.params["rate"]), trial.params.get("depth", 0)


@pytest.mark.parametrize("kind", [IMDESampler, MIDESampler])
def test_resuming_is_exact_when_trials_end_out_of_order(kind, preset):
    def trials(forgetful):
        def make():
            return kind(seed=0, preset=preset, population_size=8, n_trials=24)

        study = optuna.create_study(sampler=make(), directions=["minimize"] * 3)
        rng, running = np.random.default_rng(0), []
        for number in range(55):
            study.sampler = make() if forgetful else study.sampler
            if number == 20:
                study.enqueue_trial({"kind": "b", "rate": 1e-4})
            trial = study.ask()
            try:
                running.append((trial, eventful(trial)))
            except optuna.TrialPruned:
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
            if len(running) > 3:
                study.tell(*running.pop(rng.integers(4)))
        return configurations(study)

    assert trials(forgetful=True) == trials(forgetful=False)


@pytest.mark.parametrize("kind", ["constraint", "crash", "penalty"])
def test_half_of_the_space_is_off_limits(kind):
    def objective(trial):
        values, excess = curve(trial), 0.5 - trial.params["y0"]
        if kind == "constraint":
            trial.set_constraint("limit", excess)
        elif excess > 0:
            return (math.nan, 0) if kind == "crash" else (1e9, 1e9)
        return values

    study = run(IMDESampler(seed=0), objective, 70, **TWO)
    assert missed(study) < 0.1
    assert sum(trial.params["y0"] < 0.5 for trial in study.trials[40:]) < 8


def test_a_constant_objective_leaves_the_others_to_be_tuned():
    study = run(IMDESampler(seed=0), lambda t: (curve(t)[1], 5), 45, **TWO)
    assert study.best_trials[0].values[0] < 0.01
    three = optuna.create_study(sampler=IMDESampler(seed=0), directions=["minimize"] * 3)
    three.optimize(lambda t: (0, *curve(t)), 45)
    assert moocore.hypervolume([t.values[1:] for t in three.best_trials], ref=[1, 1]) > 0.55


@pytest.mark.parametrize("values", [[0.0], [1e308, -1e308, 1e-320], [-math.inf, 1, 2], [0, 0, 1]])
@pytest.mark.parametrize("count", [2, 6])
def test_values_that_no_model_fits(values, count):
    def objective(trial):
        curve(trial)
        return [values[(trial.number // (1 + axis)) % len(values)] for axis in range(count)]

    study = run(IMDESampler(seed=0), objective, 32, directions=["maximize"] * count)
    assert len(set(configurations(study))) == 32
    assert study_records(study)[-1]["front_size"] >= 1


def test_threads_repeat_nothing():
    def objective(trial):
        a, b = trial.suggest_int("a", 0, 5), trial.suggest_int("b", 0, 5)
        return a + b, (a - 5) ** 2 + b

    study = optuna.create_study(sampler=IMDESampler(seed=0), **TWO)
    study.optimize(objective, 36, n_jobs=3)
    assert len(set(configurations(study))) == 36


def test_an_outside_trial_on_the_front_joins_the_population(preset):
    study = run(IMDESampler(seed=0, preset=preset, population_size=8), curve, 20, **TWO)
    study.enqueue_trial({"x": 0.25, "y0": 2, "y1": 2})
    study.optimize(lambda trial: np.subtract(curve(trial), 9).tolist(), 1)
    population = members(study)
    assert population.genes[population.best()].tolist() == [0.25, 1, 1]


def test_the_traces_of_a_front():
    study = run(IMDESampler(seed=0), curve, 35, directions=["minimize", "maximize"])
    trace = StudyTrace(study)
    records = trace.update(study)[1] + trace.closing_records()
    first = np.array([trial.values for trial in study.trials[:10]]) * [1, -1]
    reference = first.max(axis=0) + 0.1 * np.ptp(first, axis=0)
    assert trace.front.reference == pytest.approx(reference * [1, -1])
    front = np.array([trial.values for trial in study.best_trials]) * [1, -1]
    volumes = [record["hypervolume"] for record in records]
    assert volumes == sorted(volumes)
    assert volumes[-1] == pytest.approx(moocore.hypervolume(front, ref=reference))
    assert records[-1]["front_size"] == len(front)


def _records_of(results):
    study = optuna.create_study(directions=["minimize"] * len(results[0]))
    study.add_trials([optuna.create_trial(values=values) for values in results])
    return study_records(study)


def test_the_volume_of_a_front_that_leaves_its_first_results_far_behind():
    first = [[0.0] * 5, [1.0] * 5] * 5  # the reference is 1.1 throughout
    volume = _records_of([*first, [-500.0, 0, 0, 0, 0]])[-1]["hypervolume"]
    assert volume == pytest.approx(501.1 * 1.1**4, rel=0.01)


def test_every_record_of_a_large_front_has_a_recent_volume():
    line = [[x, 1 - x] for x in np.linspace(0, 1, 300).tolist()]
    records = _records_of([[0.0, 2.0], [1.0, 1.0]] * 5 + line)
    volumes = [record["hypervolume"] for record in records]
    earlier, final = (moocore.hypervolume(line[:n], ref=[1.1, 2.1]) for n in (293, 300))
    assert earlier <= volumes[-1] <= final


def test_a_front_of_too_many_objectives_for_a_volume_keeps_its_size():
    assert _records_of(np.eye(32)[:12].tolist())[-1] == {
        "generation": 11,
        "nfev": 12,
        "front_size": 12,
    }


@pytest.mark.parametrize("offset", [-10, 10])
def test_a_small_feasible_region_is_found_again_at_any_offset(offset):
    def objective(trial):
        x = np.array([trial.suggest_float(f"x{i}", 0, 1) for i in range(4)])
        trial.set_constraint("ball", float(np.linalg.norm(x - 0.4)) - 0.2)
        return x[0] + x[2] + offset, 1 - x[0] + x[1] + offset

    trials = run(IMDESampler(seed=1), objective, 35, **TWO).trials
    assert sum(trial.constraints["ball"] <= 0 for trial in trials[-10:]) >= 8  # of 0.08 by chance
