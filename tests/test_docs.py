"""The examples, and the Python in the README and the docs, run as written."""

import doctest
import inspect
import re
import runpy
import sys

import optuna
import pytest

import optuna_de
from optuna_de import benchmarks, extending, plots, search
from optuna_de.benchmarks import statistics
from optuna_de.core import measures
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = [[path.name] for path in sorted((ROOT / "examples").glob("*.py"))]
PUBLIC = {
    name: getattr(m, name)
    for m in (optuna_de, benchmarks, statistics, plots, search, measures, extending)
    for name in m.__all__
}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


@pytest.fixture
def run_script(store, monkeypatch):
    """Runs it in this process, since a new one would spend seconds on its imports."""

    def run(script, *arguments, name=None):
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        runpy.run_path(str(script), run_name=name)

    verbosity = optuna.logging.get_verbosity()
    yield run
    optuna.logging.set_verbosity(verbosity)
    optuna_de.autolog(disable=True)


@pytest.mark.parametrize("command", [*EXAMPLES, ["sklearn_search.py", "--dask"]], ids=" ".join)
def test_example(run_script, command, capsys):
    run_script(ROOT / "examples" / command[0], *command[1:], name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)  # each prints what it has found


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_python_blocks(run_script, page, tmp_path, recwarn):
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page)), encoding="utf-8")
    run_script(script)
    ours = (str(script), str(ROOT / "optuna_de"))
    assert [
        str(w.message) for w in recwarn if w.category is UserWarning and w.filename.startswith(ours)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.usefixtures("store")
def test_public_names_are_documented_and_their_examples_hold(name):
    public, text = PUBLIC[name], inspect.cleandoc(PUBLIC[name].__doc__)
    assert not text.startswith(f"{name}(")  # as a dataclass makes one up
    if inspect.isfunction(public):
        signature = inspect.signature(public)
        assert "Returns:" in text or signature.return_annotation == "None"
    example = doctest.DocTestParser().get_doctest(text, dict(PUBLIC), name, None, 0)
    assert not doctest.DocTestRunner().run(example).failed
