"""The names, arguments and flags that the released docs show still exist. Additions pass."""

import inspect
from pkgutil import resolve_name

import pytest

from tests.release.contents import pinned
from tests.release.programs import invoke


@pytest.mark.parametrize(("path", "arguments"), pinned("names").items())
def test_a_public_name_takes_its_arguments(path, arguments):
    """Those listed after a `*` are passed by name only."""
    value = resolve_name(path)
    if arguments is None:  # it is not called
        return
    names = [name for name in arguments if name != "*"]
    positional = arguments[: arguments.index("*")] if "*" in arguments else arguments
    signature = inspect.signature(value)
    own = ["self"] if "self" in signature.parameters else []
    bound = signature.bind(*own, *positional, **{name: name for name in names[len(positional) :]})
    assert [bound.arguments.get(name) for name in positional] == positional


@pytest.mark.parametrize(("command", "flags"), pinned("flags").items())
def test_a_command_offers_its_flags(command, flags):
    shown = invoke(f"{command.removeprefix('optuna-de')} --help").stdout
    assert set(flags) <= set(shown.replace(",", " ").split())
