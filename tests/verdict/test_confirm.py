import math
from collections import Counter

import optuna
import pytest
from optuna.samplers import GridSampler, RandomSampler, TPESampler

from optuna_de import IMDESampler, confirm, summarize
from optuna_de.study.optuna_api import set_constraint
from tests.verdict.test_summary import bowl, floats, luck, rugged, run


def noisy(trial):
    return bowl(*floats(trial)) + 0.1 * luck(trial)


@pytest.mark.parametrize("sampler", [TPESampler, IMDESampler])
def test_it_adds_repeats_of_a_few_settings_and_returns_the_summary(sampler):
    study, seen = run(noisy, 18, sampler), []
    found = confirm(study, noisy, 6, callbacks=[lambda _, trial: seen.append(trial)])
    earlier = [trial.params for trial in study.trials[:18]]
    assert seen == study.trials[18:]
    assert len(seen) == 6 > len({earlier.index(trial.params) for trial in seen})
    assert str(found) == str(summarize(study))
    assert found.interval[0] < bowl(**found.best_trial.params) < found.interval[1]


def test_the_repeats_go_to_the_settings_in_contention():
    def objective(trial):
        return [0, 0.01, 5, 6, 7][trial.suggest_int("a", 0, 4)] + 0.1 * luck(trial)

    study = optuna.create_study(sampler=GridSampler({"a": range(5)}, seed=0))
    study.optimize(objective)
    confirm(study, objective, 12)
    counts = Counter(trial.params["a"] for trial in study.trials[5:])
    assert (counts[0] + counts[1], min(counts[0], counts[1]) >= 3) == (12, True)


@pytest.mark.parametrize(("digits", "repeats"), [(15, 1), (0, 3)])
def test_an_exact_objective_ends_it_early(digits, repeats):
    def objective(trial):
        return round(rugged(trial), digits)

    study = run(objective, 20)
    for _ in range(2):
        found = confirm(study, objective)
        assert (len(study.trials), found.noise) == (20 + repeats, 0)
    assert found.best_trial == study.best_trial


def test_an_exact_setting_does_not_vouch_for_the_best_one():
    def objective(trial):
        subsample = trial.suggest_float("subsample", 0.5, 1)
        return abs(subsample - 0.9) + 0.001 * luck(trial) * (subsample < 1)

    study = optuna.create_study()
    for subsample in 1, 1, 0.5, 0.6, 0.7, 0.9:
        study.enqueue_trial({"subsample": subsample})
    study.optimize(objective, n_trials=6)
    assert "other settings" in str(summarize(study))
    assert confirm(study, objective, 1).noise > 0


def test_repeats_are_not_pruned_and_the_pruner_comes_back_after_an_error():
    def objective(trial):
        trial.report(value := noisy(trial), 0)
        if trial.should_prune():
            raise optuna.TrialPruned
        return value / (trial.number < 8)

    study = run(noisy, 5, pruner=(pruner := optuna.pruners.ThresholdPruner(upper=-100)))
    with pytest.raises(ZeroDivisionError):
        confirm(study, objective)
    assert [trial.state.name for trial in study.trials[5:]] == [*["COMPLETE"] * 3, "FAIL"]
    assert study.pruner is pruner


def test_a_setting_that_fails_is_not_trained_again():
    study = run(noisy, 5)
    best = study.best_params

    def objective(trial):
        return noisy(trial) / (trial.params != best)

    confirm(study, objective, 4, catch=ZeroDivisionError)
    assert [trial.params == best for trial in study.trials[5:]] == [True, False, False, False]


def test_a_setting_that_diverges_when_repeated_is_not_recommended():
    study = run(noisy, 30)
    best = study.best_params
    found = confirm(study, lambda trial: noisy(trial) + 1e9 * (trial.params == best), 4)
    assert found.best_trial.params != best
    assert found.noise < 1


def test_refusals_leave_the_study_alone():
    study = run(noisy, 3)
    with pytest.raises(ValueError, match="n_trials"):
        confirm(study, noisy, 0)
    with pytest.raises(TypeError, match="objective"):
        confirm(study, 10)
    with pytest.raises(TypeError, match="not list"):
        confirm([], noisy)
    with pytest.raises(ValueError, match="Run more trials"):
        confirm(optuna.create_study(sampler=RandomSampler()), noisy)
    study.enqueue_trial({"a": 0})
    with pytest.raises(ValueError, match="enqueued"):
        confirm(study, noisy)
    assert len(study.trials) == 4


@pytest.mark.parametrize("mishap", ["failed", "infeasible"])
@pytest.mark.parametrize("noise", [0, 0.001])
def test_the_verdict_tells_of_a_repeat_of_the_best_that_went_wrong(mishap, noise):
    def objective(trial):
        value = bowl(*floats(trial)) + noise * luck(trial)
        set_constraint(trial, "time", mishap == "infeasible" and trial.number == 20)
        return value / (mishap != "failed" or trial.number != 20)

    found = confirm(run(objective, 20), objective, 3, catch=ZeroDivisionError)
    assert f"1 {mishap} of 2 trials" in str(found)
    assert "lucky" not in str(found)


def test_an_exact_model_stays_exact_beside_a_noisy_one():
    def objective(trial):
        if trial.suggest_categorical("model", ["exact", "noisy"]) == "exact":
            return math.sin(999 * trial.suggest_float("c", 0, 1))
        return 1 + noisy(trial)

    study = run(objective, 30)
    study.enqueue_trial(next(trial.params for trial in study.trials if "a" in trial.params))
    study.optimize(objective, n_trials=1)
    found = confirm(study, objective)
    assert (found.best_trial, found.noise) == (study.best_trial, 0)
    assert (found.expected_value, len(study.trials)) == (study.best_value, 32)


def test_trials_from_before_the_objective_gained_a_parameter_cost_one_repeat():
    def objective(trial):
        return noisy(trial) + 9 + trial.suggest_float("new", 0, 1)

    study = run(noisy, 15)
    assert confirm(study, objective, 3).noise > 0


def test_a_lucky_repeat_is_no_gain():
    def objective(trial):
        return 0 * sum(floats(trial)) - (trial.number >= 55)

    study = run(objective, 55)
    assert summarize(study).converged
    assert confirm(study, objective, 1).converged
