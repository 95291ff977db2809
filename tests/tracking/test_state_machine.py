"""Programs resume one study and start standalone runs, while their store fails and they are killed.

Whatever happens, the store never holds anything twice or anything wrong, and it holds everything
once it is next used.
"""

import json
import multiprocessing
import random
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

import optuna
import pytest

from optuna_de import IMDESampler, MLflowTracker, minimize, tracked_studies
from optuna_de.tracking.delivery.store import Store
from tests.helpers import sphere
from tests.samplers.objectives import bowl
from tests.tracking.servers import end_program

STORAGE = "sqlite:///study.db"
FAULTS = ["none", "is away", "loses replies", "takes no files"]
ENDINGS = ["ends", "is killed at a write", "is killed in a trial"]


def program(uri, experiment, trials, pipe):
    """Says when it has done each of its steps, and waits for leave to do the next."""
    warnings.simplefilter("ignore")
    Store.timeout = 60.0  # whatever else the machine is doing
    tracker = MLflowTracker(experiment, tracking_uri=uri, trial_runs=True)
    Store.timeout = 0.4
    study = optuna.load_study(study_name="s", storage=STORAGE, sampler=IMDESampler(seed=0))

    def pause():
        pipe.send(None)
        pipe.recv()

    def objective(trial):
        if trial.number % 3 == 0:
            tracker.trial_run_id(trial)
        return bowl(trial)

    pause()
    minimize(sphere, [(-1, 1)], "de", max_evals=100, callbacks=[tracker])
    with tracker:
        study.optimize(objective, trials, callbacks=[tracker])
        pause()


class World:
    def __init__(self, server, gateway, seed):
        self.server, self.store, self.gateway = server, server.store, gateway
        self.random, self.experiment = random.Random(seed), f"world {seed}"
        self.study = optuna.create_study(study_name="s", storage=STORAGE)
        self.standalone_runs = 0

    def set_fault(self, fault):
        def is_write(request):
            return request.command != "GET" and "search" not in request.path

        losses = random.Random(self.random.random())
        self.gateway.before = lambda request: (
            503
            if fault == "is away" or (fault == "takes no files" and request.command == "PUT")
            else None
        )
        self.gateway.after = lambda request: (
            503
            if fault == "loses replies" and is_write(request) and losses.random() < 0.3
            else None
        )

    def kill_at_a_write(self, process):
        left, usual = [self.random.randint(1, 3)], self.gateway.before

        def count(request):
            left[0] -= 1
            if left[0] == 0:
                process.kill()
            return usual(request)

        self.gateway.before = count

    def run_program(self, fault, ending):
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        arguments = self.gateway.uri, self.experiment, self.random.randint(1, 4), theirs
        process = context.Process(target=program, args=arguments)
        process.start()
        theirs.close()
        try:
            ours.recv()
            self.set_fault(fault)
            ours.send(None)
            ours.recv()
            self.standalone_runs += 1
            if ending == "is killed in a trial":
                process.kill()
            elif ending == "is killed at a write":
                self.kill_at_a_write(process)
            with suppress(OSError):
                ours.send(None)
            process.join(300)
            assert process.exitcode == 0 or ending != "ends"
        finally:
            process.kill()
            self.set_fault("none")

    def use_the_store(self):
        """As any later program might, which knows nothing of the study."""
        with warnings.catch_warnings(action="ignore"):
            tracked_studies(self.experiment, tracking_uri=self.gateway.uri)
        end_program()

    def runs(self, kind):
        found = self.server.runs(self.experiment)
        return [run for run in found if run.info.run_name.split()[0] == kind]

    def check_nothing_is_wrong(self):
        values = {(trial.number + 1, trial.value) for trial in self.study.trials}
        assert len(self.runs("s")) <= 1
        assert len(self.runs("de")) <= self.standalone_runs
        assert set(Counter(run.info.run_name for run in self.runs("trial")).values()) <= {1}
        for run in self.runs("s") + self.runs("de"):
            for key in run.data.metrics.keys() & {"value", "best_so_far", "best_value"}:
                steps = self.store.steps(run, key)
                assert len(set(steps)) == len(steps), key
            assert set(self.store.history(run, "value")) <= values

    def check_standalone_runs_are_whole(self):
        runs = self.runs("de")
        assert len(runs) == self.standalone_runs
        for run in runs:
            assert (run.info.status, self.store.steps(run, "gini")[-1]) == ("FINISHED", 100)
            assert self.file(run, "best_params.json").keys() == {"x0"}
        assert not list(Path().rglob("run.json"))

    def check_the_study_is_whole(self):
        (run,), trials = self.runs("s"), self.study.trials
        assert run.info.status == "FINISHED"
        assert self.store.history(run, "value") == [(t.number + 1, t.value) for t in trials]
        assert run.data.metrics["best_so_far"] == self.study.best_value
        assert run.data.tags["best.x0"] == str(self.study.best_params["x0"])
        assert len(self.file(run, "trials.json")["data"]) == len(trials)
        children = {
            (child.info.status, child.data.params["x0"], child.data.metrics["value"])
            for child in self.runs("trial")
        }
        assert children == {("FINISHED", str(t.params["x0"]), t.value) for t in trials}

    def file(self, run, name):
        (path,) = self.store.path.parent.rglob(f"{run.info.run_id}/artifacts/{name}")
        return json.loads(path.read_text())


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("seed", [0])
def test_outages_kills_and_resumes(server, gateway, impatient, monkeypatch, seed):
    monkeypatch.setattr(Store, "timeout", 60.0)
    world = World(server, gateway, seed)
    programs = [(fault, ending) for fault in FAULTS for ending in ENDINGS]
    world.random.shuffle(programs)
    for fault, ending in [*programs, ("none", "ends")]:
        world.run_program(fault, ending)
        world.check_nothing_is_wrong()
        # Else the next program finds what was kept, while it writes newer content to the same run.
        if world.random.random() < 0.6 or fault == "none":
            world.use_the_store()
            world.check_nothing_is_wrong()
            world.check_standalone_runs_are_whole()
            if ending == "ends":
                world.check_the_study_is_whole()
