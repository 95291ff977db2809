"""The campaigns, meta-tunings and problems that the releases stored open whole, and resume."""

import numpy as np
import pytest

from optuna_de import MLflowTracker, benchmarks, plots
from tests.release import programs, programs_0_2
from tests.release.contents import assert_holds, contents, stored_by_releases, unpickled
from tests.release.programs import STORE


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_untouched(files):
    assert files
    assert {path: path.read_bytes() for path in files} == files


@stored_by_releases("campaign", "campaign-of-studies", "meta-tuning")
def test_a_pickled_outcome_is_read_printed_and_drawn(release, name, stored):
    outcome = unpickled(release, name)
    assert_holds(contents(outcome), stored)
    assert "object at" not in str(outcome)
    plot = plots.sensitivity if name == "meta-tuning" else plots.box_plots
    assert plot(outcome).axes[0].has_data()


@stored_by_releases("campaign")
def test_a_new_campaign_has_the_released_members_and_columns(stored):
    for run in stored["runs"]:
        del run["seconds"]
    assert_holds(contents(programs.campaign("classic", directory=None)), stored)


@stored_by_releases("meta-tuning")
def test_a_new_meta_tuning_has_the_released_table(stored):
    del stored["best"]  # it is now the default unless the winner is confirmed
    assert_holds(contents(programs.meta_tuning()), stored)


@stored_by_releases("problem-*")
def test_a_problem_keeps_its_values_and_is_solved(release, name, stored):
    problem = unpickled(release, name)
    assert_holds(contents(problem), stored["problem"])
    assert problem(np.mean(problem.bounds, axis=1) + 0.1) == pytest.approx(stored["value"])
    campaign = benchmarks.bench(problem, "de", max_evals=200, runs=1, directory=None)
    assert campaign.runs_of("de", problem.name)[0].nfev == 200


@stored_by_releases("task")
def test_a_task_is_tuned(release, name, stored):
    task = unpickled(release, name)
    assert_holds(contents(task), stored)
    assert benchmarks.bench(task, "random", max_evals=3, runs=1, directory=None).runs[0].nfev == 3


@stored_by_releases(*(f"campaign-{suite}" for suite in programs.SUITES))
def test_a_campaign_of_built_in_code_reuses_its_runs(folder, name, stored):
    """Each run comes back whole, with the seconds that it took."""
    runs = contents(programs.campaign(name.removeprefix("campaign-")))["runs"]
    assert_holds(runs, stored["runs"])


@stored_by_releases(*(f"campaign-{case}" for case in programs_0_2.CAMPAIGNS))
def test_a_campaign_of_the_users_code_reuses_its_runs_on_request(folder, name, stored):
    files = files_in(folder / "mlruns" / "campaigns" / "runs")
    runs = programs_0_2.campaign(name.removeprefix("campaign-"), reuse=True).runs
    assert len(runs) >= 6
    for run, old in zip(runs, stored, strict=True):
        if run.algorithm != "imde":  # the tuning preset changes, and its runs are then done again
            assert run.seconds == old["seconds"], run.algorithm
    assert_untouched(files)


@stored_by_releases("campaign-bbob")
def test_a_tracked_campaign_resumes_into_its_own_run(store, stored):
    count, tracker = len(store.runs()), MLflowTracker("campaigns", tracking_uri=STORE)
    assert programs.campaign("bbob", tracker=tracker).run_id == stored["run_id"]
    assert len(store.runs()) == count


@stored_by_releases("stored-meta-tuning")
def test_a_meta_tuning_reuses_its_runs_and_its_mlflow_run(folder, stored):
    files = files_in(folder / "sweep" / "runs")
    tuning = programs_0_2.meta_tuning(tracker=MLflowTracker("campaigns", tracking_uri=STORE))
    del stored["best"]  # it is now the default unless the winner is confirmed
    assert_holds(contents(tuning), stored)
    assert_untouched(files)
