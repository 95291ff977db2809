"""What a function's code names, imports and writes to, read from its bytecode."""

from __future__ import annotations

import dis
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

_NAME_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD")
_NAME_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_GROWING_METHODS = ("add", "append", "extend")


class Usage(NamedTuple):
    """Of a function and those nested in it.

    Attributes:
        globals: The global names that it reads.
        names: Those, and the names of attributes.
        imports: The modules that it imports by their full names.
        written: The variables and attributes that it assigns or appends to, and for an
            assignment to `name["key"]` the pair of both.
    """

    globals: set[str]
    names: set[str]
    imports: set[str]
    written: set[object]


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def usage_of(function_code: CodeType) -> Usage:
    usage = Usage(set(), set(), set(), set())
    for code in _with_nested(function_code):
        usage.names.update(code.co_names)
        # `a.b`, `a.b.append` and `a.b[0]` start at one place in the source, which links them.
        last_loaded: dict[object, tuple[str, object]] = {}
        steps = list(dis.get_instructions(code))
        for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
            start = step.positions and (step.positions.lineno, step.positions.col_offset)
            owner, key = last_loaded.get(start, (None, None))
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                usage.globals.add(step.argval)
            if step.opname == "IMPORT_NAME":
                usage.imports.add(step.argval)
            elif step.opname in _NAME_STORES:
                if step.opname != "STORE_DEREF" or step.argval in function_code.co_freevars:
                    usage.written.add(step.argval)
            elif step.opname == "STORE_SUBSCR" and owner:
                usage.written.add((owner, key) if isinstance(key, str) else owner)
            elif step.opname in _NAME_LOADS:
                if owner and step.argval in _GROWING_METHODS:
                    usage.written.add(owner)
                constant = following.argval if following.opname == "LOAD_CONST" else None
                last_loaded[start] = (step.argval, constant)
    return usage
