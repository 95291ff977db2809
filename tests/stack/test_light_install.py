"""The light installs of docs/installing.md, as folders that hold only their packages."""

import os
import re
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.helpers import ROOT

PAGE = (ROOT / "docs" / "installing.md").read_text(encoding="utf-8")
SAMPLERS, TRACKING = re.findall(r"^pip install ([a-z][\w -]*?) +#", PAGE, flags=re.MULTILINE)


def run_beside(packages, code):
    waiting, names = packages.split(), set()
    while waiting:
        if (name := canonicalize_name(waiting.pop())) not in names:
            names.add(name)
            needs = map(Requirement, distribution(name).requires or ())
            waiting += [r.name for r in needs if not r.marker or r.marker.evaluate({"extra": ""})]
    (site := Path("site").absolute()).mkdir()
    (site / "optuna_de").symlink_to(ROOT / "optuna_de")
    tops = {f.parts[0]: found for found in map(distribution, names) for f in found.files}
    for top in tops.keys() - {"..", "__pycache__"}:
        (site / top).symlink_to(tops[top].locate_file(top))
    command = [sys.executable, "-S", "-W", "error::RuntimeWarning", "-c", code]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(site)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.quick
def test_the_samplers_and_minimize_need_four_packages_and_the_rest_names_its_own():
    assert SAMPLERS == "optuna scipy moocore threadpoolctl"
    code = """
from concurrent.futures import ThreadPoolExecutor
import optuna, optuna_de
from optuna_de import minimize
for name in optuna_de.__all__:
    try:
        getattr(optuna_de, name)
    except ImportError as error:
        assert not name.endswith("Sampler") and "run `pip install" in str(error), error
for count in (1, 2):
    study = optuna.create_study(sampler=optuna_de.IMDESampler(), directions=["minimize"] * count)
    study.optimize(lambda t: [t.suggest_float("x", 0, 1)] * count, 12)
minimize(sum, [(0, 1)] * 2, "auto", max_evals=200, checkpoint="run.npz", integrality=[1, 0])
minimize(sum, [(0, 1)] * 2, max_evals=60, screening=True, workers=ThreadPoolExecutor(2))
for use in ("minimize(sum, [(0, 1)], workers=2)", "optuna_de.DESearchCV", "optuna_de.autolog"):
    try:
        eval(use)
    except ImportError as error:
        print(error)
"""
    assert run_beside(SAMPLERS, code) == [
        "workers=2 needs joblib, which is not installed: run `pip install joblib`.",
        "DESearchCV needs scikit-learn, which is not installed: run `pip install scikit-learn`.",
        "autolog needs mlflow-skinny, which is not installed: run `pip install mlflow-skinny`.",
    ]


@pytest.mark.quick
def test_tracking_needs_only_mlflow_skinny(store):
    assert TRACKING == "mlflow-skinny"
    code = """
import optuna, optuna_de
with optuna_de.MLflowTracker() as tracker:
    optuna_de.minimize(sum, [(0, 1)], "imde", max_evals=100, callbacks=[tracker])
    study = optuna.create_study(sampler=optuna_de.IMDESampler())
    study.optimize(lambda t: t.suggest_float("x", 0, 1), 3, callbacks=[tracker])
"""
    run_beside(f"{SAMPLERS} {TRACKING}", code)
    standalone, study = store.runs()
    assert (store.steps(standalone, "gini"), store.steps(study, "value")) == ([50, 100], [1, 2, 3])
    assert (study.info.status, store.artifact(study, "trials.json").exists()) == ("FINISHED", True)
