"""What a user can read from each kind of object, as JSON data, and a comparison of such data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from optuna import Study

from optuna_de import DESearchCV, Result
from optuna_de.benchmarks import Campaign, MetaTuning, Problem, RunResult

# 0.2.0 reports its own version as 0.1.0.
RELEASES = {
    name: Path(__file__).parents[1] / "fixtures" / f"release_{name}" for name in ("0.1.0", "0.2.0")
}

# The members that each class documents.
MEMBERS = {
    Result: "x fun violation success message nfev nit history population population_values",
    Campaign: "algorithms problems report run_id runs summary mean_errors compare ranking",
    RunResult: "algorithm problem seed error nfev seconds trace",
    MetaTuning: "table tuned best default fresh_score p_value significant run_id",
    Problem: "name bounds optimum integrality vectorized dim",
    DESearchCV: "best_params_ best_score_ best_index_ n_splits_ cv_results_ study_",
}


def pinned(release, name):
    return json.loads((RELEASES[release] / f"{name}.json").read_text())


def contents(value):
    return json.loads(json.dumps(_plain(value)))


def _plain(value):
    for kind, names in MEMBERS.items():
        if isinstance(value, kind):
            members = {name: getattr(value, name) for name in names.split()}
            return _plain({k: v() if callable(v) else v for k, v in members.items()})
    if isinstance(value, Study):
        return [[t.state.name, t.value, t.params, str(t.duration)] for t in value.trials]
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
