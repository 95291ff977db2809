"""No package reaches into another's underscore names. `lint-imports` checks the layers."""

import ast
from collections import defaultdict

from tests.helpers import ROOT


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(source):
    """The underscore names that the code defines, and those that it takes from elsewhere."""
    defined, taken = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.value, ast.Name) and node.value.id == "self"
            (defined if is_own and isinstance(node.ctx, ast.Store) else taken).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            taken.update(alias.name for alias in node.names)
    return set(filter(is_private, defined)), set(filter(is_private, taken))


def test_the_reader_of_private_names():
    source = "from a import _b\nclass C:\n  def _d(self): self._e = other._f"
    assert private_names(source) == ({"_d", "_e"}, {"_b", "_f"})


def test_no_package_uses_the_private_names_of_another():
    defined, taken = defaultdict(set), defaultdict(set)
    for top in ("optuna_de", "tuning", "examples"):
        for path in (ROOT / top).rglob("*.py"):
            package = path.relative_to(ROOT).parts[:2]
            own, others = private_names(path.read_text(encoding="utf-8"))
            defined[package] |= own
            taken[package] |= others
    ours = set().union(*defined.values())
    trespasses = {package: (names & ours) - defined[package] for package, names in taken.items()}
    assert {package: names for package, names in trespasses.items() if names} == {}
