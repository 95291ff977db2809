"""A variant from outside the package runs in every driver."""

import pickle
from contextlib import nullcontext
from dataclasses import dataclass, make_dataclass, replace

import numpy as np
import optuna
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import make_regression
from sklearn.linear_model import Ridge

import optuna_de
from optuna_de import (
    DE,
    IMDE,
    DESearchCV,
    MLflowTracker,
    VariantSampler,
    extending,
    log_study,
    minimize,
    plots,
)
from optuna_de.benchmarks import TuningTask, bench, meta_tune, suite
from optuna_de.extending import Algorithm, Offspring, State
from tests.helpers import population, sphere
from tests.variants import VARIANTS, WITH_SAMPLER, Dithering, Halving, Twin

BOUNDS = [(-5, 5)] * 3


def bowl(trial):
    return sum((trial.suggest_float(name, -5, 5) + 2) ** 2 for name in "xy")


def values(sampler, n_trials, **options):
    study = optuna.create_study(sampler=sampler, **options)
    study.optimize(bowl, n_trials=n_trials)
    return [trial.value for trial in study.trials]


def test_the_public_operators_make_classic_de():
    class Classic(Algorithm):
        def propose(self, state, targets, progress, rng):
            x = state.population.genes
            r1, r2, r3 = extending.draw_donors(state.population, targets, 3, rng)
            genes = extending.exponential_crossover(
                x[targets], (x[r2] - x[r3]) / 2 + x[r1], 0.9, rng
            )
            return Offspring(targets, extending.midpoint_repair(genes, x[targets]), 0.5, 0.9)

    own, stock = (
        minimize(sphere, BOUNDS, v, max_evals=900, seed=0) for v in (Classic(), DE(crossover="exp"))
    )
    assert_array_equal(own.x, stock.x)


def test_a_checkpoint_resumes_it_and_knows_it_from_its_parent():
    def run(variant, **options):
        return minimize(sphere, BOUNDS, variant, max_evals=600, seed=0, **options)

    run(Dithering(), checkpoint="own", callbacks=lambda record: record["nfev"] >= 120)
    resumed, whole = run(Dithering(), checkpoint="own"), run(Dithering())
    assert resumed.fun == whole.fun
    assert resumed.history[-1]["wins"] == whole.history[-1]["wins"] > 0
    run(IMDE(), checkpoint="stock")
    with pytest.raises(ValueError, match="algorithm='imde', not 'Halving'"):
        run(Halving(), checkpoint="stock")


def remembering(annotation, memory):
    kind = make_dataclass("Remembered", [("memory", annotation)], bases=(State,))
    return type("Remembering", (Dithering,), {
        "start": lambda self, members, rng: kind(members, memory(members)),
        "select": Algorithm.select,
        "metrics": Algorithm.metrics,
    })()  # fmt: skip


@pytest.mark.parametrize(
    ("annotation", "memory", "message"),
    [
        (list, lambda members: [0.5], r"cannot hold state\.memory, which is a list"),
        (tuple, lambda members: (0.5,), "which is a tuple"),
        (object, lambda members: members, r"could not restore state\.memory: annotate"),
        ("Local", lambda members: members, "could not restore the state's Local"),
    ],
)
def test_a_state_that_no_checkpoint_gives_back_is_refused_on_writing(annotation, memory, message):
    with pytest.raises(TypeError, match=message):
        minimize(sphere, BOUNDS, remembering(annotation, memory), max_evals=30, checkpoint="run")


def test_a_checkpoint_holds_an_archive_and_names_a_field_that_it_lacks():
    variant = remembering(None | extending.Population, lambda members: members)
    options = {"max_evals": 60, "seed": 0}
    minimize(sphere, BOUNDS, variant, checkpoint="a", callbacks=lambda r: r["nfev"] > 20, **options)
    resumed = minimize(sphere, BOUNDS, variant, checkpoint="a", **options)
    assert resumed.fun == minimize(sphere, BOUNDS, variant, **options).fun
    edited = type("Remembering", (Dithering,), {})()
    with pytest.raises(ValueError, match=r"written before Remembering had state\.wins"):
        minimize(sphere, BOUNDS, edited, checkpoint="a", **options)


@pytest.mark.parametrize("annotations", [{}, {"k": int}])
def test_a_default_that_would_be_ignored_is_refused(annotations):
    undecorated = type("Four", (IMDE,), {"k": 4, "__annotations__": annotations})
    with pytest.raises(TypeError, match="Four's k = 4 would have no effect"):
        undecorated()
    decorated = dataclass(frozen=True, kw_only=True)(undecorated)
    with nullcontext() if annotations else pytest.raises(TypeError, match="`k: int = 4`"):
        assert type("Heir", (decorated,), {})().k == 4


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda state: state.population.genes.fill(0.5), "population"),
        (lambda state: state.wins.fill(7), "wins"),
        (lambda state: setattr(state, "last_f", 0.5), "last_f"),
    ],
)
def test_propose_may_not_change_the_state(change, name):
    class Stashing(Dithering):
        def propose(self, state, *arguments):
            change(state)
            return super().propose(state, *arguments)

    with pytest.raises(ValueError, match=rf"Stashing\.propose changed state\.{name}"):
        minimize(sphere, BOUNDS, Stashing(), max_evals=60)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_bare_subclass_of_ours_passes_the_checks_with_the_same_result(name):
    kinds = VARIANTS[name], type("Heir", (VARIANTS[name],), {})
    ours, heir = (minimize(sphere, BOUNDS, kind(), max_evals=900, seed=0) for kind in kinds)
    assert heir.fun == ours.fun


def test_members_are_chosen_by_a_mask_or_by_rows_alike():
    parents = population([0.1, 0.2, 0.3], [1, 2, 3])
    offspring = Offspring(np.arange(3), parents.genes + 0.5, np.ones(3), np.ones(3))
    children = offspring.scored(np.array([0.0, 9, 0]), np.zeros(3))
    for chosen in (np.array([True, False, True]), np.array([0, 2]), [0, 2]):
        assert parents.take(chosen).genes[:, 0].tolist() == [0.1, 0.3]
        assert children.replace_parents(parents, chosen).genes[:, 0].tolist() == [0.6, 0.2, 0.8]


def test_it_is_screened_and_says_when_to_stop():
    class Impatient(Dithering):
        def should_stop(self, state, tol):
            return state.wins.sum() > 0

    result = minimize(sphere, BOUNDS, Impatient(), max_evals=600, seed=0, tol=0, screening=True)
    assert (result.nfev, result.message) == (24, "The population has converged.")


def stored_plan(sampler):
    study = optuna.create_study(sampler=sampler)
    study.optimize(bowl, 1)
    return study.trials[0].system_attrs["optuna_de"]["plan"]


@pytest.mark.parametrize("name", WITH_SAMPLER)
def test_variant_sampler_has_the_settings_of_the_variants_own_sampler(name):
    for preset in ("tuning", "paper"):
        variant, options = WITH_SAMPLER[name], {"seed": 1, "preset": preset}
        own = getattr(optuna_de, f"{variant.__name__}Sampler")(**options)
        assert stored_plan(VariantSampler(variant(), **options)) == stored_plan(own)


def test_a_subclass_is_sampled_as_given():
    stock = values(optuna_de.IMDESampler(seed=0), 12)
    assert values(VariantSampler(Twin(), seed=0), 12) == stock
    assert values(VariantSampler(Halving(), seed=0), 12) != stock
    assert "gini='raw'" in repr(VariantSampler(Twin(), gini="raw"))


@pytest.mark.parametrize("preset", ["tuning", "paper"])
def test_a_stored_study_resumes_and_has_its_traces(preset, store):
    sampler = VariantSampler(Dithering(population_size=5), seed=0, preset=preset)
    stored = {"storage": "sqlite:///study.db", "study_name": "s", "load_if_exists": True}
    values(sampler, 11, **stored)
    assert values(pickle.loads(pickle.dumps(sampler)), 9, **stored) == values(sampler, 20)
    study = optuna.load_study(storage=stored["storage"], study_name="s", sampler=sampler)
    assert sum("plan" in trial.system_attrs.get("optuna_de", {}) for trial in study.trials) == 1
    log_study(study)
    last = store.only_run().data.metrics
    assert min(last["wins"], last["diversity"], last["gini"]) > 0


def test_a_study_loaded_without_it_is_not_replayed_by_a_namesake():
    class Namesake(Halving):
        name = "imde"

    values(VariantSampler(Namesake(), preset="paper"), 3, storage="sqlite:///s.db", study_name="s")
    study = optuna.load_study(storage="sqlite:///s.db", study_name="s")
    with pytest.raises(ValueError, match="pass its VariantSampler"):
        plots.diversity(study)


def test_a_search_runs_and_tracks_it(store):
    space = {"alpha": optuna.distributions.FloatDistribution(0.01, 10, log=True)}
    variant = Dithering(population_size=4, k=0.4)
    search = DESearchCV(
        Ridge(),
        space,
        algorithm=variant,
        n_trials=12,
        cv=2,
        random_state=0,
        tracker=MLflowTracker(),
    )
    search.fit(*make_regression(30, 3, random_state=0))
    run = store.only_run()
    assert (run.data.params["algorithm"], run.data.params["k"]) == ("Dithering", "0.4")
    assert run.data.metrics.keys() >= {"wins", "diversity", "gini"}


def test_campaigns_and_sweeps_run_it_on_tasks_and_on_problems():
    quick = {"max_evals": 9, "runs": 1, "progress_bar": False}
    task = TuningTask("bowl", bowl)
    campaign = bench(task, [IMDE(k=1), Twin(k=1), Halving(k=1)], report=False, **quick)
    assert campaign.algorithms == ["imde:k=1", "Twin:k=1", "Halving:k=1"]
    stock, twin, halving = (run.best_value() for run in campaign.runs)
    assert stock == twin != halving
    table = meta_tune(Halving(), task, sweep={"k": [1]}, **quick).table
    assert table["best_value/bowl"].tolist() == [halving]

    with pytest.raises(ValueError, match="a def of its own"):
        meta_tune(Dithering(), task, sweep={"rates": [lambda: 0, lambda: 1]}, **quick)

    problem, quick = suite("classic", ["sphere"], 2), quick | {"max_evals": 60, "report": False}
    first, again = (bench(problem, Dithering(), reuse=True, **quick).runs[0] for _ in range(2))
    assert (again.seconds, again.trace[-1]["wins"] > 0) == (first.seconds, True)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda o: o.genes, "must return Offspring"),
        (lambda o: replace(o, genes=o.genes + 1), "midpoint_repair"),
        (lambda o: replace(o, genes=o.genes * np.nan), "NaN or outside"),
        (lambda o: o.take(np.arange(2)), "one child for each of its 100 targets"),
        (lambda o: replace(o, f=np.nan), "f and cr as finite numbers"),
        (lambda o: replace(o, cr=[0.1, 0.2]), "f and cr as finite numbers"),
    ],
)
def test_bad_offspring_are_named(spoil, message):
    class Faulty(DE):
        def propose(self, *arguments):
            return spoil(super().propose(*arguments))

    with pytest.raises((TypeError, ValueError), match=f"Faulty.propose.*{message}"):
        minimize(sphere, BOUNDS, Faulty(), max_evals=300)


def loosely(state):
    state.population, state.count = population([0.5], [1]), 0


@pytest.mark.parametrize(
    ("method", "returned", "message"),
    [
        ("start", None, "must return a State"),
        ("select", population([0.5], [1]), "must return a State"),
        ("select", State(population([0.5], [1]).take([])), "at least one member"),
        ("start", type("Loose", (State,), {"__init__": loosely})(), "count is no field"),
        ("metrics", None, "one number per name"),
        ("metrics", {"seconds": 1}, "another name"),
        ("metrics", {"gini": 1}, "another name"),
        ("metrics", {"means": [1, 2]}, "one number per name"),
    ],
)
def test_other_bad_returns_are_named(method, returned, message):
    faulty = type("Faulty", (DE,), {method: lambda *_: returned})
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(sphere, BOUNDS, faulty(), max_evals=300)


def test_what_cannot_be_a_variant_or_a_sampler():
    with pytest.raises(TypeError, match=r"would hide Algorithm\.size"):
        type("Sized", (DE,), {"__annotations__": {"size": int}, "size": 5})
    with pytest.raises(TypeError, match="instance"):
        VariantSampler(Twin)
    with pytest.raises(ValueError, match="minimize"):
        VariantSampler(optuna_de.Auto())
    with pytest.raises(ValueError, match="smallest_size"):
        extending.mutate("rand/2", population([0, 1, 1, 1], [1] * 4), np.arange(4), 0.5, None)
