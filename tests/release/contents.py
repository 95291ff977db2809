"""What each release stored, what a user can read from it as JSON data, and a comparison of that."""

import json
import pickle
import re
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from optuna import Study
from optuna.trial import FrozenTrial

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = {path.name.removeprefix("release_"): path for path in sorted(FIXTURES.glob("release_*"))}

# The members that each class documents.
MEMBERS = {
    "Result": "x fun violation success message nfev nit history population population_values",
    "Campaign": "algorithms problems report run_id runs summary mean_errors compare ranking",
    "RunResult": "algorithm problem seed error nfev seconds trace",
    "MetaTuning": "table tuned best default fresh_score p_value significant run_id",
    "Problem": "name bounds optimum integrality vectorized dim",
    "TuningTask": "name direction",
    "DESearchCV": "best_params_ best_score_ best_index_ n_splits_ cv_results_ study_",
    "Summary": "best_trial expected_value interval noise importances at_bounds converged",
}


def stored_by_releases(*patterns):
    """Runs a test for each entry of each release's `contents.json` whose name fits a pattern.

    The test takes `release` and `name`, and the fixtures of `conftest.py` follow them.
    """
    cases = [
        (release, name)
        for release in RELEASES
        for name in read_by(release)
        if any(fnmatchcase(name, pattern) for pattern in patterns)
    ]
    assert cases, patterns
    return pytest.mark.parametrize(("release", "name"), cases)


@cache
def stored_file(release, name):
    with ZipFile(RELEASES[release] / "stored.zip") as archive:
        return archive.read(name)


def read_by(release):
    """What the release itself read back from its work, by name."""
    return json.loads(stored_file(release, "contents.json"))


def unpickled(release, name):
    return pickle.loads(stored_file(release, f"{name}.pickle"))


def pinned(name):
    return json.loads((FIXTURES / f"{name}.json").read_text())


def contents(value):
    return json.loads(json.dumps(_plain(value)))


def _plain(value):
    if names := MEMBERS.get(type(value).__name__):
        members = {name: getattr(value, name) for name in names.split()}
        return _plain({k: v() if callable(v) else v for k, v in members.items()})
    if isinstance(value, Study):
        return _plain(value.trials)
    if isinstance(value, FrozenTrial):
        return [value.state.name, value.value, value.params, str(value.duration)]
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("list"))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    return [_plain(part) for part in value] if isinstance(value, list | tuple) else value


def assert_holds(current, released, where="value"):
    """Everything in `released` is in `current`, whose dicts may have gained keys."""
    if isinstance(released, dict):
        assert released.keys() <= current.keys(), where
        for key in released:
            assert_holds(current[key], released[key], f"{where}[{key!r}]")
    elif isinstance(released, list):
        assert len(current) == len(released), where
        for index, pair in enumerate(zip(current, released, strict=True)):
            assert_holds(*pair, f"{where}[{index}]")
    elif isinstance(released, float):
        assert current == pytest.approx(released, rel=1e-6, abs=1e-9, nan_ok=True), where
    else:
        assert current == released, where


def assert_keeps_settings(value, released):
    """Each `name=value` that the release printed is still printed."""
    setting = re.compile(r"\w+=[^,)]+")
    assert set(setting.findall(released["repr"])) <= set(setting.findall(repr(value)))


def histories(store, run_id):
    run = store.client.get_run(run_id)
    return {key: store.history(run, key) for key in run.data.metrics}


def assert_extended(before, after):
    """A run's metrics kept every point, and no step was logged twice."""
    for key, points in before.items():
        assert set(points) <= set(after[key]), key
    for key, points in after.items():
        assert len(dict(points)) == len(points), f"{key} has a step twice"


def logged_names(store, run_id):
    data = store.client.get_run(run_id).data
    found = {"metric": data.metrics, "param": data.params, "tag": data.tags}
    found["artifact"] = [artifact.path for artifact in store.client.list_artifacts(run_id)]
    return {(kind, name) for kind in found for name in found[kind]}
