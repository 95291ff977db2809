"""The summaries and the stopping rule that the releases pickled open whole."""

import optuna

from tests.release.contents import assert_holds, contents, stored_by_releases, unpickled


@stored_by_releases("summary-*")
def test_a_summary_says_what_it_said(release, name, stored):
    summary = unpickled(release, name)
    assert_holds(contents(summary), stored)
    assert f"trial {summary.best_trial.number}" in str(summary)


@stored_by_releases("stop")
def test_a_stopping_rule_keeps_its_patience(release, name, stored):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.enqueue_trial({"x": 0.0})  # no later trial gains anything
    stop = unpickled(release, name)
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), 200, callbacks=[stop])
    assert stored["patience"] <= len(study.trials) < 200
