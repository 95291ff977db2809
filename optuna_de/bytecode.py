"""What a function's code names, imports and writes to, read from its bytecode."""

from __future__ import annotations

import dis
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

_VARIABLE_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_GROWING_METHODS = ("add", "append", "extend")


class Usage(NamedTuple):
    """Of a function and those nested in it.

    Attributes:
        globals: The global names that it reads.
        names: Those, and the names of attributes.
        imports: The modules that it imports by their full names.
        written_variables: The global and captured ones that it assigns or appends to, and for an
            assignment to `name["key"]` the pair of both.
        written_attributes: Likewise, of any object.
    """

    globals: set[str]
    names: set[str]
    imports: set[str]
    written_variables: set[object]
    written_attributes: set[object]


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def usage_of(function_code: CodeType) -> Usage:
    usage = Usage(set(), set(), set(), set(), set())
    for code in _with_nested(function_code):
        usage.names.update(code.co_names)
        # `a.b`, `a.b.append` and `a.b[0]` start at one place in the source, which links them.
        last_loaded: dict[object, tuple[set[object], str, object]] = {}
        steps = list(dis.get_instructions(code))
        for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
            start = step.positions and (step.positions.lineno, step.positions.col_offset)
            written, owner, key = last_loaded.get(start, (set(), "", None))
            action, name = step.opname, step.argval
            is_captured = action == "STORE_DEREF" and name in function_code.co_freevars
            if action == "IMPORT_NAME":
                usage.imports.add(name)
            elif action == "STORE_GLOBAL" or is_captured:
                usage.written_variables.add(name)
            elif action == "STORE_ATTR":
                usage.written_attributes.add(name)
            elif action == "STORE_SUBSCR":
                written.add((owner, key) if isinstance(key, str) else owner)
            elif action in _ATTRIBUTE_LOADS and name in _GROWING_METHODS:
                written.add(owner)
            elif action in _VARIABLE_LOADS + _ATTRIBUTE_LOADS:
                is_variable = action in _VARIABLE_LOADS
                if is_variable and action != "LOAD_DEREF":
                    usage.globals.add(name)
                written = usage.written_variables if is_variable else usage.written_attributes
                key = following.argval if following.opname == "LOAD_CONST" else None
                last_loaded[start] = (written, name, key)
    return usage
