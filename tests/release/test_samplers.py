"""The samplers and studies that the releases pickled go on."""

import pickle

import numpy as np
import optuna
import pytest

import optuna_de
from tests.release import programs, programs_0_3
from tests.release.contents import (
    assert_holds,
    assert_keeps_settings,
    contents,
    stored_by_releases,
    unpickled,
)


def values(study):
    return [trial.value for trial in study.trials]


@stored_by_releases("*Sampler-*")
def test_a_sampler_keeps_its_settings_and_its_seed(release, name, stored):
    old, (variant, preset) = unpickled(release, name), name.split("Sampler-")
    assert type(old) is getattr(optuna_de, f"{variant}Sampler")
    assert_keeps_settings(old, stored)
    # The tuning preset's defaults may have changed since, so its twin is a second pickle.
    is_paper = preset == "paper"
    twin = programs.sampler(variant, preset) if is_paper else pickle.loads(pickle.dumps(old))
    trials = 24 if is_paper else 7
    assert values(programs.study(old, trials)) == values(programs.study(twin, trials))


@stored_by_releases("sampler-warm")
def test_a_sampler_keeps_its_prior_and_its_sources(release, name, stored):
    study = optuna.create_study(sampler=unpickled(release, name))
    assert_keeps_settings(study.sampler, stored)
    study.optimize(programs_0_3.noisy_loss, 2)
    assert study.trials[0].params["rate"] == pytest.approx(0.1)
    assert study.trials[1].params == pytest.approx({"rate": 0.02, "depth": 4})


@stored_by_releases("sampler-own")
def test_a_sampler_keeps_the_users_variant(release, name, stored):
    sampler = unpickled(release, name)
    assert_keeps_settings(sampler, stored)
    assert "OwnVariant" in repr(sampler)
    assert np.isfinite(values(programs.study(sampler, 7))).all()


@stored_by_releases("study-*")
def test_a_study_goes_on_with_its_sampler(release, name, stored):
    study = unpickled(release, name)
    study.optimize(programs.objective, n_trials=20)
    assert type(study.sampler) is optuna_de.JADESampler
    assert_holds(contents(study)[:25], stored)
    assert np.isfinite(values(study)).sum() == 45
    if name == "study-paper":
        never_stopped = programs.study(programs.sampler("JADE", "paper"), 45)
        assert values(study) == pytest.approx(values(never_stopped))
