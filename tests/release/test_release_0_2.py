"""What release 0.2.0 was the first to store goes on where it stopped."""

from pathlib import Path

import pytest
from sklearn.base import clone

from optuna_de import DE, JADE, MLflowTracker
from tests.release import programs_0_2 as programs
from tests.release.contents import assert_holds, contents, pinned
from tests.release.programs import STORE, campaign, search_rows
from tests.release.test_resuming import assert_extended, histories


@pytest.fixture
def release():
    return "0.2.0"


@pytest.mark.parametrize("name", programs.STANDALONE)
def test_a_standalone_optimizer_keeps_its_numbers_and_its_metric_names(release, name):
    assert_holds(programs.seeded_numbers(name), pinned(release, "numbers")[name], name)
    assert set(pinned(release, "metrics")[name]) <= set(programs.metric_names(name))


@pytest.mark.parametrize("limits", programs.LIMITS)
def test_auto_resumes_from_each_stage_with_no_evaluation_redone(released, limits):
    for stage in programs.AUTO_STAGES:
        stored = released[f"auto-{limits}-{stage}"]
        result, calls = programs.auto_run(limits, f"auto-{limits}-{stage}.npz")
        assert stored["nfev"] + calls == result.nfev <= programs.AUTO_BUDGET, stage
        assert (result.violation, result.fun) <= (stored["violation"], stored["fun"]), stage
        assert result.fun <= released[f"auto-{limits}"]["fun"] + 1e-3, stage
        assert_holds(contents(result.history[0]), stored["first_record"], stage)


@pytest.mark.parametrize("name", programs.STUDIES)
def test_a_study_with_pruned_trials_and_constraints_resumes(released, released_store, name):
    stored = released[f"tracked-{name}"]
    before = histories(released_store, stored["run_id"])
    study, run_id = programs.tracked_study(name, 5)
    assert_holds(contents(programs.trials_of(study))[:30], stored["trials"])
    assert (run_id, len(study.trials)) == (stored["run_id"], 35)
    assert 2 in {trial.system_attrs["optuna_de"]["version"] for trial in study.trials[:30]}
    assert any(trial.system_attrs["optuna_de"]["generation"] for trial in study.trials[30:])
    assert_extended(before, histories(released_store, run_id))


@pytest.mark.parametrize("case", programs.SEARCHES)
def test_a_stored_search_redoes_no_candidate(released, case):
    stored = released[f"search-{case}"]
    assert_holds(contents(programs.stored_search(case, 6)), stored)  # with the times of its fits
    further = contents(programs.stored_search(case, 8))["study_"]
    assert len(further) == 8
    assert_holds(further[:6], stored["study_"])


@pytest.mark.parametrize("case", programs.CAMPAIGNS)
def test_a_campaign_of_the_users_code_or_of_studies_reuses_its_runs(released, case):
    stored = released[f"campaign-{case}"]
    pairs = list(zip(contents(programs.campaign(case))["runs"], stored, strict=True))
    assert len(pairs) >= 6
    for run, old in pairs:
        # A run that was done again took another time. The tuning preset has changed.
        assert (run["seconds"] == old["seconds"]) == (run["algorithm"] != "imde"), run["algorithm"]


def test_a_meta_tuning_reuses_its_runs_and_its_mlflow_run(released, released_store):
    files = {path: path.read_bytes() for path in Path("sweep/runs").iterdir()}
    tuning = programs.meta_tuning(tracker=MLflowTracker("campaigns", tracking_uri=STORE))
    assert_holds(contents(tuning), released["stored-meta-tuning"])
    assert all(path.read_bytes() == content for path, content in files.items())


@pytest.mark.parametrize("case", ["own-problem", "own-task"])
def test_a_campaigns_runs_are_kept_but_not_reused_after_an_edit(released, case):
    files = {path: path.read_bytes() for path in Path("mlruns/campaigns/runs").iterdir()}
    stored = {run["seconds"] for run in released[f"campaign-{case}"]}
    assert not stored & {run.seconds for run in programs.campaign(case, shift=1).runs}
    reused = [stored & {run.seconds for run in programs.campaign(case).runs} for _ in range(2)]
    assert len(reused[0]) == len(reused[1]) == 6
    assert all(path.read_bytes() == content for path, content in files.items())


def test_a_stored_search_is_kept_but_not_reused_after_an_edit(released):
    stored = released["search-own.log"]
    edited = programs.stored_search("own.log", 6, shift=1)
    assert edited.best_score_ > 1
    assert_holds(contents(programs.stored_search("own.log", 6)), stored)


@pytest.mark.parametrize("change", [{"random_state": 1}, {"cv": 2}, {"algorithm": "jade"}])
def test_a_search_with_other_settings_leaves_a_stored_one_alone(released, change):
    other = clone(programs.stored_search("raced.db", 6)).set_params(race=False, **change)
    other.fit(*search_rows())
    plain = programs.stored_search("plain.db", 6)
    assert other.study_.study_name != plain.study_.study_name
    assert_holds(contents(plain), released["search-plain.db"])


def test_a_revised_variant_keeps_only_the_runs_that_it_still_gives(released, monkeypatch):
    def late_change(self, state, targets, progress, rng, propose=JADE.propose):
        rng.random(int(progress > 0.5))
        return propose(self, state, targets, progress, rng)

    for variant in (DE, JADE):
        monkeypatch.setattr(variant, "revision", 1)
    monkeypatch.setattr(JADE, "propose", late_change)
    stored = [run["seconds"] for run in released["campaign-classic"]["runs"]]
    assert [run.seconds in stored for run in campaign("classic").runs] == [True, True, False, False]
