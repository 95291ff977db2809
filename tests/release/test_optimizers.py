"""The variants, optimizers, results and checkpoints that the releases stored go on."""

import pickle
import shutil
from dataclasses import replace

import pytest

from optuna_de import MPEDE, minimize, plots
from tests.helpers import sphere
from tests.optimize.test_checkpoint import BOX, PATH, small_run, stopping_after
from tests.optimize.test_integers import mixed_run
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
    """Only the stored best point is evaluated again."""
    assert stored_nfev + calls - result.nfev == 1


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


def copy_checkpoint(release, name):
    shutil.copy(RELEASES[release] / "checkpoints" / f"{name}.npz", PATH)


@pytest.mark.parametrize("name", [path.stem for path in RELEASES["0.1.0"].glob("checkpoints/*")])
def test_each_variants_first_checkpoint_resumes(name):
    """Each is `small_run`, interrupted after 40 evaluations."""
    copy_checkpoint("0.1.0", name)
    result = small_run(name, stopping_after(1 + 80), checkpoint=PATH)
    assert (result.nfev, result.history[0]["nfev"]) == (120, 12)
    assert result.fun <= result.history[1]["best_value"]


def test_a_checkpoint_of_the_former_default_resumes_unless_the_objective_differs():
    copy_checkpoint("0.1.0", "imde")
    options, before = {"max_evals": 120, "seed": 0, "checkpoint": PATH}, PATH.read_bytes()
    with pytest.raises(ValueError, match="another objective"):
        minimize(lambda x: sphere(x - 1), BOX, **options)
    assert PATH.read_bytes() == before
    assert "settlement_0/gini" in minimize(stopping_after(1 + 80), BOX, **options).history[-1]


@pytest.mark.parametrize(("own", "other"), [(0.04, 0.05), (0.05, 0.04)])
def test_mpede_resumes_with_either_default_and_then_keeps_to_it(own, other):
    def resume(p):
        variant = MPEDE(population_size=12, p=p)
        return minimize(sphere, BOX, variant, max_evals=120, seed=0, checkpoint=PATH)

    copy_checkpoint("0.1.0", "mpede")
    with pytest.raises(ValueError, match=r"p=0\.05, not 0\.2"):
        resume(0.2)
    assert resume(own).nfev == resume(own).nfev == 120
    with pytest.raises(ValueError, match=f"p={own}, not {other}"):
        resume(other)


@pytest.mark.parametrize("algorithm", ["auto", None])
def test_auto_with_integers_resumes_from_before_it_had_a_plan_for_them(algorithm):
    """It had 100 evaluations, on a budget that was then too short for the engine."""
    copy_checkpoint("0.2.0", "auto_integers")
    options = {"integrality": [1, 0], "max_evals": 1_200, "seed": 0, "checkpoint": PATH}
    with pytest.raises(KeyboardInterrupt):
        minimize(stopping_after(1 + 500), BOX, algorithm, **options)
    result = minimize(stopping_after(1 + 600), BOX, algorithm, **options)
    assert (result.nfev, result.history[0]["nfev"]) == (1_200, 4)
    assert result.fun < 1e-12


def test_auto_resumes_within_its_local_search():
    """It is `mixed_run`, interrupted after 70 evaluations."""
    copy_checkpoint("0.3.0", "auto")
    calls = []
    result = mixed_run(lambda x: calls.append(x) or sphere(x), checkpoint=PATH)
    assert_none_redone(70, len(calls), result)
    assert result.fun == pytest.approx(mixed_run(sphere).fun)
