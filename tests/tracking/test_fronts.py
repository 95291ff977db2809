import json

import moocore
import numpy as np
import optuna
import pytest
from optuna.samplers import RandomSampler

from optuna_de import IMDESampler, MLflowTracker, log_study, plots
from tests.samplers.test_objectives import curve


def test_a_resumed_study_keeps_its_reference_and_ends_with_its_front(store):
    def objective(trial):
        first, second = curve(trial)
        trial.set_constraint("least", 0.05 - first)
        return first, -second

    study = optuna.create_study(sampler=IMDESampler(seed=0), directions=["minimize", "maximize"])
    study.set_metric_names(["size", "$score$"])
    for count in (15, 15):
        with MLflowTracker() as tracker:
            study.optimize(objective, count, callbacks=[tracker])
    run = store.only_run()
    reference = np.array(json.loads(run.data.params["hypervolume_reference"]))
    front = [trial.values for trial in study.best_trials]
    volume = moocore.hypervolume(front, ref=reference, maximise=[False, True])
    assert run.data.metrics["hypervolume"] == pytest.approx(volume)
    assert run.data.metrics["front_size"] == len(front)
    assert store.steps(run, "hypervolume")[-1] == store.steps(run, "gini")[-1] == 30
    assert "best_value" not in run.data.metrics

    table = json.loads(store.artifact(run, "front.json").read_text())
    numbers = {row[table["columns"].index("number")] for row in table["data"]}
    assert numbers == {trial.number for trial in study.best_trials}
    assert store.artifact(run, "front.png").read_bytes().startswith(b"\x89PNG")
    assert plots.convergence(study).axes[0].get_ylabel() == "hypervolume"


@pytest.mark.parametrize("values", [[1.0] * 6, [float("inf"), 0.0]])
def test_a_front_of_equals_or_of_nothing_under_another_sampler(store, values):
    study = optuna.create_study(directions=["minimize"] * len(values))
    study.add_trials([optuna.create_trial(values=values)] * 12)
    log_study(study)
    run = store.only_run()
    assert run.data.metrics["front_size"] == (12 if len(values) == 6 else 0)
    assert run.info.status == "FINISHED"


def volume_and_reference(run, study):
    reference = json.loads(run.data.params["hypervolume_reference"])
    front = [trial.values for trial in study.best_trials]
    return moocore.hypervolume(front, ref=reference), reference


def random_study():
    return optuna.create_study(sampler=RandomSampler(seed=0), directions=["minimize"] * 2)


def test_trials_added_from_an_older_study_leave_the_reference_alone(store):
    older, study = random_study(), random_study()
    older.optimize(lambda trial: [9 * value for value in curve(trial)], 12)
    for added in ([], older.trials):
        study.add_trials(added)
        with MLflowTracker() as tracker:
            study.optimize(curve, 10, callbacks=[tracker])
    run = store.only_run()
    assert run.data.metrics["hypervolume"] == pytest.approx(volume_and_reference(run, study)[0])


def test_early_penalties_set_neither_the_reference_nor_the_picture(store, monkeypatch):
    drawn, draw = [], plots.front
    monkeypatch.setattr(plots, "front", lambda *given: drawn.append(draw(*given)) or drawn[-1])
    study = random_study()
    results = [[1e9, -1]] * 8 + [[i, 10 - i] for i in range(6)]
    study.add_trials([optuna.create_trial(values=values) for values in results])
    log_study(study)
    assert volume_and_reference(store.only_run(), study)[1] == pytest.approx([3.3, 10.3])
    assert drawn[0].axes[0].get_xlim()[1] < 6


@pytest.mark.parametrize(("count", "metric", "last"), [(1, "best_value", -1), (2, "front_size", 1)])
def test_a_trial_that_ends_after_all_later_ones_is_counted(store, count, metric, last):
    study = optuna.create_study(sampler=RandomSampler(seed=0), directions=["minimize"] * count)
    late = study.ask()
    with MLflowTracker() as tracker:
        study.optimize(lambda trial: curve(trial)[:count], 14, callbacks=[tracker])
        tracker(study, study.tell(late, [-1] * count))
    assert store.only_run().data.metrics[metric] == last
