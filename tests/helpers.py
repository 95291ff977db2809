import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from optuna_de.core.population import Offspring, Population

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def sphere(x):
    return (x * x).sum(axis=-1)


def population(genes, values, penalties=None):
    genes = np.array(genes, dtype=float).reshape(len(values), -1)
    penalties = np.zeros(len(values)) if penalties is None else penalties
    return Population(genes, np.array(values, dtype=float), np.array(penalties, dtype=float))


def children(slots, genes, values, f=0.5, cr=0.5, groups=None):
    scored = population(genes, values)
    f, cr = (np.broadcast_to(np.array(v, dtype=float), len(slots)) for v in (f, cr))
    offspring = Offspring(
        np.array(slots), scored.genes, f, cr, None if groups is None else np.array(groups)
    )
    return offspring.scored(scored.values, scored.penalties)


def start_python(code, *args, **options):
    """A new interpreter that can import the tests' own modules."""
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    command = [sys.executable, "-c", code, *map(str, args)]
    return subprocess.Popen(command, env=environment, text=True, **options)


def run_python(code, *args):
    process = start_python(code, *args, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    return output


def wait_until(condition, seconds=180):
    deadline, pause = time.monotonic() + seconds, 0.05
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(pause)
        pause = min(1.1 * pause, 0.5)  # asking often takes the CPU from what we wait for


class StoreReader:
    """Reads an MLflow store as its UI would."""

    def __init__(self, path):
        from mlflow import MlflowClient

        self.path, self.uri = path, f"sqlite:///{path}"
        self.client = MlflowClient(self.uri)

    def runs(self):
        ids = [experiment.experiment_id for experiment in self.client.search_experiments()]
        return self.client.search_runs(ids, order_by=["attributes.start_time ASC"])

    def only_run(self):
        (run,) = self.runs()
        return run

    def children(self, run_id):
        return [run for run in self.runs() if run.data.tags.get("mlflow.parentRunId") == run_id]

    def history(self, run, key):
        return sorted(
            (m.step, m.value) for m in self.client.get_metric_history(run.info.run_id, key)
        )

    def steps(self, run, key):
        return [step for step, _ in self.history(run, key)]

    def artifact(self, run, name):
        return Path(self.client.download_artifacts(run.info.run_id, name))
