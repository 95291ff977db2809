"""Samplers, optimizers and trackers pickle as versioned data, beside their variant."""

import io
import pickle
import threading
from dataclasses import dataclass

import numpy as np
import optuna
import pytest

from optuna_de import DE, IMDESampler, MLflowTracker, Optimizer
from optuna_de.extending import State
from tests.release import optimizers


def objective(trial):
    return (trial.suggest_float("x", -5, 5) - 2) ** 2


def tried(sampler, n_trials=6):
    study = optuna.create_study(sampler=sampler, study_name="a")
    study.optimize(objective, n_trials)
    return [trial.params for trial in study.trials]


def samples():
    source = optuna.create_study(study_name="source")
    for x in (-4.0, 0.0, 2.5, 5.0):
        source.enqueue_trial({"x": x})
    source.optimize(objective, 4)
    sampler = IMDESampler(seed=0, k=3, noisy=True, prior={"x": 1.0}, source_studies=[source])
    halfway = {case: optimizers.advanced(optimizers.make(case), 2) for case in ("mide", "auto")}
    mixed = Optimizer([(-5, 5)] * 2, "auto", max_evals=80, seed=0, integrality=[True, False])
    return {"sampler": sampler, "mixed": optimizers.advanced(mixed, 2), **halfway}


def copied(value):
    return pickle.loads(pickle.dumps(value))


def test_a_pickle_names_no_class_of_ours_but_its_own_and_its_variants():
    names = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            names.update([name] if module.startswith("opt") else [])
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(samples()))).load()
    assert names == {
        "IMDESampler",
        "Optimizer",
        "IMDE",
        "MIDE",
        "Auto",
        "MixedAuto",
        "LSRTDE",
        "RunShape",
    }


@pytest.mark.parametrize("case", ["sampler", "auto"])
def test_a_newer_format_is_refused(case, monkeypatch):
    value = samples()[case]
    state = value.__getstate__()
    state["_optuna_de"]["version"] = 99
    monkeypatch.setattr(type(value), "__getstate__", lambda _: state)
    with pytest.raises(ValueError, match=r"pickled in format 99.*upgrade optuna-de"):
        copied(value)


@dataclass
class Listing(State):
    sizes: list


class Listed(DE):
    def start(self, population, rng):
        return Listing(population, [len(population)])

    def metrics(self, state):
        return {"first_size": state.sizes[0]}


def test_the_users_attributes_and_states_are_kept():
    sampler, optimizer = IMDESampler(), Optimizer([(0, 1)], Listed(population_size=5), max_evals=20)
    sampler.version = optimizer.version = "mine"
    copy = copied(optimizers.advanced(optimizer, 2))
    assert copied(sampler).version == copy.version == "mine"
    assert tried(copied(sampler)) == tried(sampler)  # without a seed
    assert optimizers.advanced(copy).result.history[-1]["first_size"] == 5


class Locking(IMDESampler):
    def __getstate__(self):
        state = super().__getstate__()
        del state["lock"]
        return state | {"extra": 1}


def test_a_subclass_can_change_what_is_pickled():
    sampler = Locking()
    sampler.lock = threading.Lock()
    assert copied(sampler).extra == 1


def test_a_tracker_keeps_the_users_attributes(store):
    tracker = MLflowTracker("mine")
    tracker.version = "the user's"
    assert copied(tracker).version == "the user's"


def stops_at_30(record):
    return record["nfev"] >= 30


def test_an_optimizer_keeps_its_callbacks_and_checkpoint_but_no_tracker(tmp_path):
    def make(*callbacks):
        variant, path = DE(population_size=10), tmp_path / "run.npz"
        return Optimizer([(0, 1)], variant, seed=0, callbacks=callbacks, checkpoint=path)

    tracker = MLflowTracker("runs", tracking_uri=f"sqlite:///{tmp_path / 'secret.db'}")
    with make(tracker, stops_at_30) as optimizer:
        points = optimizers.advanced(optimizer, 1).ask()
        pickled = pickle.dumps(optimizer)
    assert b"secret" not in pickled
    copy = pickle.loads(pickled)
    copy.tell(points[:, 0])
    assert optimizers.advanced(copy).result.nfev == 30
    assert np.array_equal(make().result.population, copy.result.population)
