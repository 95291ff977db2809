import json
import pickle
import shutil
import warnings

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.storages import JournalStorage, RetryHeartbeatStaleTrialCallback
from optuna.storages.journal import JournalFileBackend
from optuna.trial import TrialState

from optuna_de import IMDESampler, LSHADESampler, MIDESampler
from optuna_de.samplers.sampler import priors_of
from optuna_de.samplers.trace import study_records
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.study.history import StudyHistory
from optuna_de.study.metadata import read_metadata
from tests.helpers import FIXTURES, run_python
from tests.samplers.objectives import (
    bowl,
    configurations,
    eventful,
    history_of,
    members,
    mixed,
    run,
)

pytestmark = pytest.mark.filterwarnings("ignore:Fixed parameter")
SPACE = {"x0": FloatDistribution(-5, 5), "x1": FloatDistribution(-5, 5)}


def test_outside_trials_join_the_population(make):
    study = run(make(), lambda t: bowl(t) + 1, 25)
    # They lie far apart, since the tuning preset keeps one member to a place.
    study.enqueue_trial({"x0": 9, "x1": -4})  # out of range
    study.optimize(lambda t: bowl(t) * 0 - 1, 1)
    study.enqueue_trial({"x0": -4.5})
    study.optimize(lambda t: bowl(t) * 0 - 2, 1)
    study.add_trial(optuna.create_trial(params={"x0": -1, "x1": -5}, distributions=SPACE, value=-3))
    study.enqueue_trial({"x0": 3, "x1": 4})
    failed = study.tell(study.ask(SPACE), state=TrialState.FAIL)
    RetryHeartbeatStaleTrialCallback()(study, failed)
    study.optimize(lambda t: bowl(t) * 0 - 4, 1)

    population = members(study)
    best = population.take(population.order()[:4])
    assert best.values.tolist() == [-4, -3, -2, -1]
    expected = [3, -1, -4.5, 5]
    assert best.genes[:, 0] * 10 - 5 == pytest.approx(expected)


@pytest.fixture(scope="module")
def tpe_trials():
    return run(optuna.samplers.TPESampler(seed=0), bowl, 80).trials


def test_it_starts_from_the_best_of_another_sampler(make, tpe_trials):
    study = optuna.create_study(sampler=make())
    study.add_trials(tpe_trials)
    values = sorted(members(study).values)
    assert values == sorted(trial.value for trial in tpe_trials)[: len(values)]


def test_a_new_sampler_at_every_trial_gives_the_same_study(make_each):
    whole, pieces = run(make_each(), eventful, 45), optuna.create_study()
    for _ in range(45):
        pieces.sampler = make_each()
        pieces.optimize(eventful, 1)
    assert [(t.params, t.system_attrs) for t in pieces.trials] == [
        (t.params, t.system_attrs) for t in whole.trials
    ]


def test_resuming_is_exact_when_trials_end_out_of_order(make):
    def trials(forgetful):
        study, rng, running = optuna.create_study(sampler=make()), np.random.default_rng(0), []
        for _ in range(55):
            study.sampler = make() if forgetful else study.sampler
            running.append((trial := study.ask(), mixed(trial)))
            if len(running) == 6:
                study.tell(*running.pop(rng.integers(6)))
        return configurations(study)

    assert trials(forgetful=True) == trials(forgetful=False)


@pytest.mark.parametrize("name", ["imde", "mide"])
def test_resuming_is_exact_across_settlements_and_horizons(name):
    def objective(trial):
        return round(bowl(trial), 2)

    whole, pieces = run(SAMPLERS[name](seed=0), objective, 190), optuna.create_study()
    for _ in range(10):
        pieces.sampler = SAMPLERS[name](seed=0)
        pieces.optimize(objective, 19)
    assert configurations(pieces) == configurations(whole)


def stored_studies():
    """Every sampler, with the presets taking turns."""
    for index, (name, kind) in enumerate(SAMPLERS.items()):
        storage = "sqlite:///s.db" if name == "imde" else JournalStorage(JournalFileBackend(name))
        sampler = kind(seed=3, preset=["tuning", "paper"][index % 2], population_size=12)
        yield optuna.create_study(
            study_name=name, storage=storage, sampler=sampler, load_if_exists=True
        )


def test_resuming_in_a_new_process():
    for study in stored_studies():
        study.optimize(eventful, 19)
    run_python("""
from tests.samplers.test_history import eventful, stored_studies
for study in stored_studies():
    study.optimize(eventful, 11)
""")
    for study in stored_studies():
        assert configurations(study) == configurations(run(study.sampler, eventful, 30))


def test_a_sampler_can_be_pickled_and_shared_by_studies(make):
    expected = configurations(run(make(), mixed, 24))
    sampler = make()
    first, second = (optuna.create_study(sampler=sampler) for _ in range(2))
    for _ in range(18):
        first.optimize(mixed, 1)
        second.optimize(bowl, 1)
    copy = pickle.loads(pickle.dumps(first))
    copy.optimize(mixed, 6)
    assert configurations(copy) == expected


def test_ctrl_c_inside_the_sampler_loses_no_trial(monkeypatch):
    study = run(IMDESampler(seed=0), lambda trial: bowl(trial) * 0 - trial.number, 15)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(StudyHistory, "_add", interrupt)
        with pytest.raises(KeyboardInterrupt):
            study.optimize(bowl, 1)
    assert members(study).values.min() == -14


DAMAGE = [
    lambda metadata: "text",
    lambda metadata: None,
    lambda metadata: metadata | {"version": 99},
    lambda metadata: metadata | {"genes": [0.5]},
    lambda metadata: metadata | {"genes": {"x0": "0.5"}},
    lambda metadata: metadata | {"genes": {"x0": 0.5, "x1": float("nan")}},
    lambda metadata: metadata | {"genes": {"x0": 0.0, "x1": 1.0}},
    lambda metadata: metadata | {"generation": 2, "f": None},
    lambda metadata: metadata | {"group": 77},
    lambda metadata: metadata | {"version": 2, "scales": [40, -40, 40]},
    lambda metadata: metadata | {"version": 2, "scales": "abc"},
    lambda metadata: metadata | {"fits": {"wide": {"scales": [0, 0, 0]}}},
    lambda metadata: metadata | {"fits": [1]},
    lambda metadata: metadata | {"warps": {"x0": "log", "x1": "unknown", "x9": "order"}},
    lambda metadata: metadata | {"warps": {"x0": ["log"]}},
    lambda metadata: metadata | {"plan": {"algorithm": 3}},
]


def test_a_damaged_attribute_falls_back_to_the_parameters(make):
    study = optuna.create_study(sampler=make())
    for trial in run(make(), bowl, 36).trials:
        metadata = trial.system_attrs["optuna_de"]
        trial.system_attrs["optuna_de"] = DAMAGE[trial.number % len(DAMAGE)](metadata)
        study.add_trial(trial)
    study.optimize(bowl, 14)
    population = members(study)
    assert population.values.min() == study.best_value
    assert ((population.genes * 10 - 6) ** 2).sum(axis=1) == pytest.approx(population.values)


@pytest.mark.parametrize("n_trials", [None, 40])
def test_the_search_goes_on_past_any_horizon(make, preset, n_trials):
    # The tuning preset solves four parameters early, and then explores.
    dim, count = (10, 150) if preset == "tuning" else (4, 900)

    def objective(trial):
        return sum((trial.suggest_float(f"x{i}", -5, 5) - 1) ** 2 for i in range(dim))

    study = run(make(n_trials=n_trials), objective, count)
    values = [trial.value for trial in study.trials]
    assert min(values) < min(values[: count // 3]) / 2
    assert len(set(configurations(study)[-40:])) > 30


def test_a_schedule_ends_at_the_given_budget():
    sampler = LSHADESampler(seed=0, preset="paper", n_trials=200)
    sizes = [record["population_size"] for record in study_records(run(sampler, bowl, 200))]
    assert (sizes[:36], sizes[-1]) == (list(range(1, 37)), 4)
    assert sizes[35:] == sorted(sizes[35:], reverse=True)


def test_only_the_paper_preset_warns_of_a_small_budget(make, preset):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(make(n_trials=15), bowl, 15)
    found = ["fewer than 3 generations" in str(warning.message) for warning in caught]
    assert found == [True] * (preset == "paper")


@pytest.mark.parametrize("free", [False, True])
def test_replicates_neither_freeze_the_study_nor_take_its_turns(free):
    """With `free`, each replicate draws a seed of its own."""
    study, rng = optuna.create_study(sampler=IMDESampler(seed=0)), np.random.default_rng(0)

    def objective(trial):
        if free:
            trial.suggest_int("seed", 0, 10**6)
        return bowl(trial) + rng.normal(0, 0.01)

    for _ in range(18):
        study.optimize(objective, 1)
        params = study.get_trials(deepcopy=False)[-1].params
        for _ in range(5):
            study.enqueue_trial({name: params[name] for name in SPACE})
        study.optimize(objective, 5)
    assert study.best_value < 0.2  # 18 random settings have about 2
    history = history_of(study)
    assert [history.step(number) for number in (0, 6, 12)] == [0, 1, 2]


def test_presets_and_overrides():
    assert "population_size=10, k=2, gini='shifted'" in repr(IMDESampler())
    assert "population_size=20, k=5" in repr(IMDESampler(k=5))
    assert IMDESampler(preset="paper")._plan.algorithm == IMDESampler._variant()
    assert MIDESampler(population_size=30, g_l=5)._plan.algorithm.size(1) == 30
    for bad in ({"preset": "fast"}, {"seed": -1}, {"n_trials": 0}, {"k": 3, "population_size": 10}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            IMDESampler(**bad)


def stored_attribute(trial):
    """Without the flag `rotated`, which today's fits do not have."""
    text = json.dumps(trial.system_attrs["optuna_de"])
    return json.loads(
        text, object_hook=lambda keys: {k: keys[k] for k in keys.keys() - {"rotated"}}
    )


def test_a_stored_warm_and_noisy_study_opens_whole():
    """It is of one rate on a linear scale, with this guess, one source and `noisy=True`."""
    path = shutil.copy(FIXTURES / "release_0.3.0" / "study.log", ".")
    storage = JournalStorage(JournalFileBackend(str(path)))
    sampler = IMDESampler(seed=0, noisy=True, prior={"rate": 0.1})
    study = optuna.load_study(study_name="v3 warm", storage=storage, sampler=sampler)
    stored = [stored_attribute(trial) for trial in study.trials]
    read = [read_metadata(trial).to_json() for trial in study.trials]
    assert [each | {"version": None} for each in read] == [s | {"version": None} for s in stored]
    assert set().union(*stored) >= {"warps", "start", "weights", "repeats"}
    assert "source_weight_0" in study_records(study)[-1]
    assert stored[0]["start"] in priors_of(sampler).starts()
    study.optimize(lambda trial: trial.suggest_float("rate", 1e-4, 1), 1)
    assert read_metadata(study.trials[-1]).start is None


def test_the_current_attribute_is_read_as_it_was_written():
    stored = json.loads((FIXTURES / "trial_attribute_4.json").read_text())
    trial = optuna.create_trial(value=0.0, system_attrs={"optuna_de": stored})
    assert read_metadata(trial).to_json() == stored
    assert read_metadata(trial).fit("wide").scales.tolist() == stored["fits"]["wide"]["scales"]


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_a_stored_study_opens_whole(version):
    """Each is of `eventful` under IMDESampler(seed=0); the second ends with `late` held fixed."""
    path = shutil.copy(FIXTURES / f"release_0.{version[1]}.0" / "study.log", ".")
    storage = JournalStorage(JournalFileBackend(str(path)))
    study = optuna.load_study(study_name=version, storage=storage)
    for trial in study.trials:
        read = json.loads(json.dumps(read_metadata(trial).to_json()))
        stored = stored_attribute(trial)
        if "scales" in stored:  # versions 1 and 2 held one fit, in keys of their own
            ((scope, fit),) = read.pop("fits").items()
            read |= {"scope": scope, **fit}
            stored = {"scope": "wide", "outlier_noise": -4.0} | stored
        assert read | {"version": stored["version"]} == stored
    assert "settlement_1/gini" in study_records(study)[-1]
    study.sampler = IMDESampler(seed=0)
    study.optimize(eventful, 1)
    assert (
        read_metadata(study.trials[-1]).generation
        == read_metadata(study.trials[-2]).generation
        >= 2
    )
