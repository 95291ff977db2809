"""The variants, optimizers, results and checkpoints that the releases stored go on."""

import pickle
from dataclasses import replace

import pytest

from optuna_de import plots
from tests.release import optimizers, programs, programs_0_2, programs_0_3
from tests.release.contents import (
    RELEASES,
    assert_holds,
    assert_keeps_settings,
    contents,
    read_by,
    stored_by_releases,
    unpickled,
)


@stored_by_releases(*programs.VARIANTS)
def test_a_variant_runs_as_a_new_one(release, name, stored):
    old, new = unpickled(release, name), programs.variant(name)
    if (release, name) == ("0.1.0", "MPEDE"):  # a pickle keeps the default of its day
        new = replace(new, p=0.05)
    assert old == new
    assert_keeps_settings(old, stored)
    assert programs.run(old, 100).fun == programs.run(new, 100).fun


@stored_by_releases("result")
def test_a_result_is_read_printed_and_drawn(release, name, stored):
    result = unpickled(release, name)
    assert_holds(contents(result), stored)
    assert "nfev: 100" in str(result)
    assert plots.convergence(result).axes[0].has_data()
    assert_holds(contents(programs.run(programs.variant("IMDE"), 100))["fun"], stored["fun"])


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_optimizers_go_on_from_halfway(release):
    stored = pickle.loads((RELEASES[release] / "optimizers.pickle").read_bytes())
    for name, optimizer in stored.items():
        halfway, case = optimizer.result, name.split()[0]
        result = optimizers.advanced(optimizer).result
        assert halfway.nfev < result.nfev == 80, name
        assert result.fun <= halfway.fun, name
        if case != "screened":  # whose model may change; the checkpointed one resumes from its file
            new = optimizers.advanced(optimizers.make(case)).result
            assert result.fun == pytest.approx(new.fun), name


def assert_none_redone(stored_nfev, calls, result):
    """Only the stored best point may be evaluated again."""
    assert stored_nfev + calls - result.nfev in (0, 1)


@stored_by_releases("screened")
def test_a_screened_checkpoint_resumes(folder, stored):
    result, calls = programs.screened_run()
    assert_none_redone(stored["nfev"], calls, result)
    assert (result.nfev, result.fun <= stored["fun"]) == (60, True)
    assert_holds(contents(result.history[:3]), stored["history"][:3])


@stored_by_releases(*(f"auto-{limits}" for limits in programs_0_2.LIMITS))
def test_auto_resumes_from_each_stage(folder, release, name, stored):
    for stage in programs_0_2.AUTO_STAGES:
        then = read_by(release)[f"{name}-{stage}"]
        result, calls = programs_0_2.auto_run(name.removeprefix("auto-"), f"{name}-{stage}.npz")
        assert_none_redone(then["nfev"], calls, result)
        assert result.nfev <= programs_0_2.AUTO_BUDGET, stage
        assert (result.violation, result.fun) <= (then["violation"], then["fun"]), stage
        assert result.fun <= stored["fun"] + 1e-3, stage
        assert_holds(contents(result.history[0]), then["first_record"], stage)


@stored_by_releases("args-*")
def test_a_checkpoint_with_args_and_a_polish_ends_as_if_never_stopped(folder, name, stored):
    result, calls = programs_0_3.run_with_args(name.removeprefix("args-"))
    assert_none_redone(stored["nfev"], calls, result)
    assert result.fun == pytest.approx(stored["whole"])
