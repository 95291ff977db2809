"""What a release pickled opens whole, and can be used further."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import optuna_de
from optuna_de import benchmarks, plots
from tests.release import optimizers, programs
from tests.release.contents import RELEASES, assert_holds, contents
from tests.release.programs import PRESETS, SUITES, VARIANTS
from tests.release.programs_0_2 import STANDALONE


def load(name):
    return pickle.loads(Path(f"{name}.pickle").read_bytes())


def settings(text):
    return set(re.findall(r"\w+=[^,)]+", text))


def values(study):
    return [trial.value for trial in study.trials]


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_runs_as_a_new_one(release, released, name):
    old, new = load(name), programs.variant(name)
    if (release, name) == ("0.1.0", "MPEDE"):  # a pickle keeps the default of its day
        new = replace(new, p=0.05)
    assert old == new
    assert settings(released[name]["repr"]) <= settings(repr(old))
    assert programs.run(old, 100).fun == programs.run(new, 100).fun


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("name", VARIANTS)
def test_a_sampler_keeps_its_settings_and_its_seed(released, name, preset):
    key = f"{name}Sampler-{preset}"
    old = load(key)
    assert type(old) is getattr(optuna_de, f"{name}Sampler")
    assert settings(released[key]["repr"]) <= settings(repr(old))
    # The tuning preset's defaults may have changed since, so its twin is a second pickle.
    twin = programs.sampler(name, preset) if preset == "paper" else pickle.loads(pickle.dumps(old))
    assert values(programs.study(old, 24)) == values(programs.study(twin, 24))


@pytest.mark.parametrize("preset", PRESETS)
def test_a_study_goes_on_with_its_sampler(released, preset):
    study = load(f"study-{preset}")
    study.optimize(programs.objective, n_trials=20)
    assert type(study.sampler) is optuna_de.JADESampler
    assert_holds(contents(study)[:25], released[f"study-{preset}"])
    assert np.isfinite(values(study)).sum() == 45
    if preset == "paper":
        never_stopped = programs.study(programs.sampler("JADE", preset), 45)
        assert values(study) == pytest.approx(values(never_stopped))


@pytest.mark.parametrize("name", ["search", "search-sampler", "search-tracked"])
def test_a_fitted_search_predicts_and_fits_again(released, name):
    search, (x, y) = load(name), programs.search_rows()
    assert_holds(contents(search), released[name]["search"])
    assert search.predict(x).tolist() == released[name]["predictions"]
    assert "n_trials=12" in repr(search)
    for again in (clone(search), search):
        table = again.set_params(n_trials=4).fit(x, y).cv_results_
        assert table.keys() >= released[name]["search"]["cv_results_"].keys()
        assert len(table["params"]) == len(again.study_.trials) == 4


def test_a_search_keeps_its_tracker(released_store):
    search = load("search-tracked")
    search.set_params(n_trials=4).fit(*programs.search_rows())
    run = released_store.client.get_run(search.tracker.run_id)
    assert search.tracker.tracking_uri == programs.STORE
    assert released_store.client.get_experiment(run.info.experiment_id).name == "searches"
    assert (run.info.status, run.data.tags["team"]) == ("FINISHED", "a")
    assert released_store.steps(run, "value") == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("name", "plot"),
    [("result", "convergence"), ("campaign", "box_plots"), ("meta-tuning", "sensitivity")],
)
def test_an_outcome_is_read_printed_and_drawn(released, name, plot):
    outcome = load(name)
    assert_holds(contents(outcome), released[name])
    assert "object at" not in str(outcome)
    assert getattr(plots, plot)(outcome).axes[0].has_data()


def test_new_outcomes_have_the_released_members_and_columns(released):
    result = contents(programs.run(programs.variant("IMDE"), 100))
    assert result.keys() >= released["result"].keys()
    campaign = contents(programs.campaign("classic", directory=None))
    for run in released["campaign"]["runs"]:
        del run["seconds"]
    assert_holds(campaign, released["campaign"])
    assert_holds(contents(programs.meta_tuning()), released["meta-tuning"])


@pytest.mark.parametrize("name", [*SUITES, "shifted_ackley", "composite1"])
def test_a_problem_keeps_its_values_and_is_solved(released, name):
    problem, stored = load(f"problem-{name}"), released[f"problem-{name}"]
    assert_holds(contents(problem), stored["problem"])
    assert problem(np.mean(problem.bounds, axis=1) + 0.1) == pytest.approx(stored["value"])
    campaign = benchmarks.bench(problem, "de", max_evals=200, runs=1, directory=None)
    assert campaign.runs_of("de", problem.name)[0].nfev == 200


@pytest.mark.parametrize(
    ("release", "case"),
    [(r, c) for r in RELEASES for c in optimizers.CASES if r != "0.1.0" or c not in STANDALONE],
)
def test_an_optimizer_goes_on_from_halfway(release, case):
    stored = pickle.loads((RELEASES[release] / "optimizers.pickle").read_bytes())[case]
    halfway = stored.result
    result = optimizers.advanced(stored).result
    assert halfway.nfev < result.nfev == 80
    assert result.fun <= halfway.fun
    if case != "screened":  # whose model may change; the checkpointed one resumes from its file
        assert result.fun == pytest.approx(optimizers.advanced(optimizers.make(case)).result.fun)
