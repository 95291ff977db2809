"""An edit of an objective or its data changes its key, and running it does not."""

import sys
from pathlib import Path

import pytest

from optuna_de.campaigns.deep_fingerprint import DeepFingerprint
from tests.helpers import run_python

PROGRAM = """
import functools, itertools, logging, threading
import numpy as np, pandas as pd
from scipy.stats import loguniform
from sklearn.preprocessing import FunctionTransformer
import own_module

LIMIT, CHOICES, KINDS = 10, ["a", "b"], {"svm", "tree", "knn"}
ARRAY = np.arange(5000.0)
FRAME = pd.DataFrame({"size": [1.5, 2.5], "kind": ["u", "v"]})
PARAMS = {"depth": 3, "rate": None}
SPACE, STEP = loguniform(1, 20), FunctionTransformer(lambda x: x + 21)
calls, count, tally, ticks = [], 0, [0], itertools.count()
log, lock, rng = logging.getLogger("mine"), threading.Lock(), np.random.default_rng()

@functools.cache
def helper(n):
    return helper(n - 1) if n else 11

class Model:
    floor = 12
    def __init__(self, width):
        self.set_up(width)
    def set_up(self, width):
        self.width, self.fits = width, 0
    def score(self):
        self.fits += 1
        self.LIMIT = None
        return self.width + self.floor + 13

def make(model, weights):
    def objective(trial, power=14):
        global count
        import late_module
        count += 1
        tally[0] += 1
        model.LIMIT, ARRAY[0] = LIMIT, 0
        calls.append(next(ticks))
        PARAMS["rate"] = rng.random()
        with lock:
            log.debug("%s", (LIMIT, CHOICES, KINDS, ARRAY, FRAME, SPACE, STEP, PARAMS["depth"]))
        inner = [w * 15 for w in weights]
        rows = pd.read_csv("rows.csv")
        return helper(1), model.score(), inner, own_module.value(), late_module.VALUE, rows
    return objective

objective = functools.partial(make(Model(16), [17]), power=18)
"""
FILES = {
    "own_module.py": "def value(): return 19",
    "late_module.py": "VALUE = 22",
    "rows.csv": "a\n23\n",
}


@pytest.fixture
def load(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def loaded(old="", new=""):
        for name, text in FILES.items():
            Path(name).write_text(text.replace(old, new))
            sys.modules.pop(Path(name).stem, None)
        names = {"__name__": "__main__"}
        exec(PROGRAM.replace(old, new), names)
        return names["objective"]

    return loaded


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((str(number), "99") for number in range(10, 24)),
        ('"b"', '"c"'),
        ('"knn"', '"mlp"'),
        ("5000.0", "5001.0"),
        ("2.5", "2.6"),
        ('"v"', '"w"'),
        ('"depth": 3', '"depth": 4'),
    ],
)
def test_an_edit_changes_the_key(load, old, new):
    assert DeepFingerprint(load()).digest != DeepFingerprint(load(old, new)).digest


def test_neither_a_call_nor_a_comment_nor_another_process_changes_the_key(load):
    objective = load("def helper", "# moved down\ndef helper")
    before = DeepFingerprint(objective).digest
    objective(None)
    assert DeepFingerprint(objective).digest == before
    program = f"{PROGRAM}from {DeepFingerprint.__module__} import DeepFingerprint\n"
    assert run_python(program + "print(DeepFingerprint(objective).digest)").strip() == before


def test_cycles_and_long_chains_end():
    class Node:
        pass

    def chain(length, weight):
        first = node = Node()
        first.weight, first.all = weight, {first}
        for _ in range(length):
            node.next = node = Node()
        return DeepFingerprint(first).digest

    assert chain(5000, 1) == chain(5000, 1) != chain(5000, 2)


def test_code_in_sets_is_followed_once():
    def layers(weight):
        # Each class names both of the layer below, so there are 2**20 ways down.
        below = {lambda: weight}
        for depth in range(20):
            below = {type(f"{side}{depth}", (), {"parts": below}) for side in "ab"}
        return DeepFingerprint(below).digest

    assert layers(1) == layers(1) != layers(2)


@pytest.mark.parametrize(("record", "expected"), [("dist-info", True), ("egg-info", False)])
def test_a_library_is_known_outside_site_packages(tmp_path, record, expected):
    (tmp_path / "layered.py").touch()
    (folder := tmp_path / f"layered-1.0.{record}").mkdir()
    (folder / "METADATA").write_text("Name: layered\nVersion: 1.0\n")
    (folder / "top_level.txt").write_text("layered\n")
    (folder / ("RECORD" if expected else "SOURCES.txt")).write_text("layered.py,,\n")
    code = "import sys; sys.path.append(sys.argv[1]); from optuna_de.campaigns import libraries"
    assert (
        run_python(f"{code}; print(libraries.is_library('layered'))", tmp_path) == f"{expected}\n"
    )
