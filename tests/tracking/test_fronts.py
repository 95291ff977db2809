import json

import moocore
import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.samplers import RandomSampler

from optuna_de import IMDESampler, MLflowTracker, log_study, plots
from optuna_de.plots.tracked import front
from tests.samplers.test_objectives import curve


def test_a_resumed_study_keeps_its_reference_and_ends_with_its_front(store, drawing):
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
    points = [trial.values for trial in study.best_trials]
    volume = moocore.hypervolume(points, ref=reference, maximise=[False, True])
    assert run.data.metrics["hypervolume"] == pytest.approx(volume)
    assert run.data.metrics["front_size"] == len(points)
    assert store.steps(run, "hypervolume")[-1] == store.steps(run, "gini")[-1] == 30
    assert "best_value" not in run.data.metrics

    table = json.loads(store.artifact(run, "front.json").read_text())
    numbers = {row[table["columns"].index("number")] for row in table["data"]}
    assert numbers == {trial.number for trial in study.best_trials}
    assert store.artifact(run, "front.png").read_bytes().startswith(b"\x89PNG")
    assert plots.convergence(study).axes[0].get_ylabel() == "hypervolume"


@pytest.mark.parametrize("values", [[1.0] * 6, [float("inf"), 0.0]])
def test_a_front_of_equals_or_of_nothing_under_another_sampler(store, drawing, values):
    study = optuna.create_study(directions=["minimize"] * len(values))
    study.add_trials([optuna.create_trial(values=values)] * 12)
    log_study(study)
    run = store.only_run()
    assert run.data.metrics["front_size"] == (12 if len(values) == 6 else 0)
    assert run.info.status == "FINISHED"


def volume_and_reference(run, study):
    reference = json.loads(run.data.params["hypervolume_reference"])
    points = [trial.values for trial in study.best_trials]
    return moocore.hypervolume(points, ref=reference), reference


def random_study():
    return optuna.create_study(sampler=RandomSampler(seed=0), directions=["minimize"] * 2)


def test_hypervolumes_of_one_problem_share_a_reference(store):
    def study_with(gaps, name="x"):
        study = random_study()
        for i, gap in enumerate(gaps):
            setting = {"params": {name: 0}, "distributions": {name: FloatDistribution(0, 1)}}
            study.add_trial(optuna.create_trial(values=[i + gap, 11 - i + gap], **setting))
        return study

    true, dominated = study_with([0] * 12), study_with([50] * 3 + [1] * 9)
    for study in (true, dominated, study_with([100] * 12, "other")):
        log_study(study)
    first, second, other = store.runs()
    volume, reference = volume_and_reference(second, dominated)
    assert second.data.metrics["hypervolume"] == pytest.approx(volume)
    assert reference == volume_and_reference(first, true)[1]
    assert 0 < volume < first.data.metrics["hypervolume"]
    assert other.data.metrics["hypervolume"] > 0
    curves = plots.convergence([true, dominated]).axes[0].lines
    assert curves[0].get_ydata()[-1] > curves[1].get_ydata()[-1]


def test_trials_added_from_an_older_study_leave_the_reference_alone(store):
    older, study = random_study(), random_study()
    older.optimize(lambda trial: [9 * value for value in curve(trial)], 12)
    for added in ([], older.trials):
        study.add_trials(added)
        with MLflowTracker() as tracker:
            study.optimize(curve, 10, callbacks=[tracker])
    run = store.only_run()
    assert run.data.metrics["hypervolume"] == pytest.approx(volume_and_reference(run, study)[0])


def test_early_penalties_set_neither_the_reference_nor_the_picture(store):
    study = random_study()
    results = [[1e9, -1]] * 8 + [[i, 10 - i] for i in range(6)]
    study.add_trials([optuna.create_trial(values=values) for values in results])
    log_study(study)
    assert volume_and_reference(store.only_run(), study)[1] == pytest.approx([3.3, 10.3])
    assert front(study).axes[0].get_xlim()[1] < 6


@pytest.mark.parametrize(("count", "metric", "last"), [(1, "best_value", -1), (2, "front_size", 1)])
def test_a_trial_that_ends_after_all_later_ones_is_counted(store, count, metric, last):
    study = optuna.create_study(sampler=RandomSampler(seed=0), directions=["minimize"] * count)
    late = study.ask()
    with MLflowTracker() as tracker:
        study.optimize(lambda trial: curve(trial)[:count], 14, callbacks=[tracker])
        tracker(study, study.tell(late, [-1] * count))
    assert store.only_run().data.metrics[metric] == last
