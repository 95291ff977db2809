"""A program or a shell script written against a release keeps working. Additions pass."""

from pkgutil import resolve_name

import pytest

from tests.release.contents import RELEASES, pinned
from tests.release.surface import arguments, broken_arguments, command_line

NAMES = [
    pytest.param(path, released, id=f"{release}-{path}")
    for release in RELEASES
    for path, released in pinned(release, "names").items()
]
CORRECTED_DEFAULTS = {("optuna_de:MPEDE", "p=0.05"): "p=0.04"}


@pytest.mark.parametrize(("path", "released"), NAMES)
def test_a_public_name_keeps_its_arguments(path, released):
    module, _, name = path.partition(":")
    assert name.partition(".")[0] in resolve_name(module).__all__
    current = arguments(resolve_name(path))
    if released is None:
        assert current is None
    else:
        released = [CORRECTED_DEFAULTS.get((path, each), each) for each in released]
        assert not broken_arguments(released, current)


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        ("a b=1 * c=2 d=3", []),
        ("a b=1 new=0 * d=3 other=0 c=2 **more", []),
        ("a * c=2 d=3", ["b"]),
        ("z b=1 * c=2 d=3", ["a", "z"]),
        ("a new=0 b=1 * c=2 d=3", ["b"]),
        ("a * b=1 c=2 d=3", ["b"]),
        ("a / b=1 * c=2 d=3", ["a", "b"]),
        ("a b=1 * c=5 d=3", ["c"]),
        ("a b=1 * c=2 d=3 new", ["new"]),
    ],
)
def test_only_a_change_that_breaks_a_call_counts(current, broken):
    assert broken_arguments(["a", "b=1", "*", "c=2", "d=3"], current.split()) == broken


def test_every_command_keeps_its_flags_and_their_defaults(release):
    flags, current = pinned(release, "flags"), command_line()
    assert not flags.keys() - current.keys()
    for flag, released in flags.items():
        now = current[flag]
        if "choices" in now:
            now["choices"] = [c for c in released.get("choices", ()) if c in now["choices"]]
        assert now == released, flag


def test_no_released_command_needs_a_new_flag(release):
    flags = pinned(release, "flags")
    commands = {flag.rpartition(" ")[0] for flag in flags}
    added = {flag: now for flag, now in command_line().items() if flag not in flags}
    assert not [
        flag
        for flag in added
        if added[flag].get("required") and flag.rpartition(" ")[0] in commands
    ]
