"""Tells one objective or sampler from another, by all the code and data that it can reach."""

from __future__ import annotations

import hashlib
import inspect
import random
import sys
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from optuna_de.bytecode import Usage, usage_of
from optuna_de.campaigns.libraries import is_library

_DATA_SUFFIXES = (".arff", ".csv", ".feather", ".gz", ".npy", ".npz", ".parquet", ".tsv", ".xlsx")
_READERS = ("read_", "load", "genfromtxt")
# These change with every use, and say nothing of what an objective computes.
_RUNNING_STATE = (Iterator, random.Random, np.random.Generator, np.random.RandomState)
_PLAIN = (bool, int, float, complex, bytes, type(None), np.generic)
_DEEPEST = 100  # objects within objects; Python's own limit is on the calls that follow them


def _is_tensor(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def _without(written: set[object], variables: Mapping[str, Any]) -> dict[str, Any]:
    """Leaves out counters and logs. Data stays even if it is written to, as does `np` in
    `np.append(...)`."""
    keyed = {entry[0] for entry in written if isinstance(entry, tuple)}
    lasting = (ModuleType, np.ndarray, pd.DataFrame, pd.Series)
    return {
        name: {key: part for key, part in value.items() if (name, key) not in written}
        if name in keyed and isinstance(value, dict)
        else value
        for name, value in variables.items()
        if name not in written or isinstance(value, lasting) or callable(value)
    }


class DeepFingerprint:
    """Follows the user's functions through their globals, closures, helpers and objects.

    What the code itself assigns or appends to, such as a count of calls, is left out.

    Attributes:
        digest: The same in every process, while the code and the data are.
        libraries: The installed packages that it met. Their code is known by its name alone.
    """

    def __init__(self, subject: object, outer: DeepFingerprint | None = None) -> None:
        self.libraries: set[str] = set()
        self._hash = hashlib.sha256()
        # It holds each object, so that no id is reused.
        self._met: dict[int, tuple[int, object]] = dict(outer._met) if outer else {}
        self._depth: int = outer._depth if outer else 0
        self._usages: dict[str, list[Usage]] = defaultdict(list)  # by the functions' names
        self._called = {"__call__"}
        self._data_files: set[str] = set()
        self._reads_files = False
        self._add(subject)
        for path in sorted(self._data_files) if self._reads_files else ():
            with suppress(OSError, ValueError), Path(path).open("rb") as file:
                self._note(hashlib.file_digest(file, "sha256").hexdigest())
        self.digest = self._hash.hexdigest()

    def _note(self, *parts: object) -> None:
        self._hash.update(ascii(parts).encode())

    def _add(self, value: Any) -> None:
        if isinstance(value, str | PurePath):
            self._note(str(value))
            if str(value).lower().endswith(_DATA_SUFFIXES):
                self._data_files.add(str(value))
        elif isinstance(value, _PLAIN):
            self._note(value)
        elif type(value) is tuple:
            self._add_all(value)
        elif isinstance(value, ModuleType):
            self._is_installed(value.__name__)
            self._note(value.__name__)
        elif id(value) in self._met:
            self._note("again", self._met[id(value)][0])
        elif self._depth < _DEEPEST:
            self._met[id(value)] = (len(self._met), value)
            self._depth += 1
            self._add_object(value)
            self._depth -= 1

    def _digest_of(self, member: object) -> str:
        is_plain = isinstance(member, (str, *_PLAIN))
        return ascii(member) if is_plain else DeepFingerprint(member, self).digest

    def _add_all(self, values: Any) -> None:
        self._note(len(values))
        for value in values:
            self._add(value)

    def _add_object(self, value: Any) -> None:
        if type(value) is list:
            self._add_all(value)
        elif type(value) is dict:
            self._add_all(list(value.items()))
        elif isinstance(value, set | frozenset):
            self._add_set(value)
        elif _is_tensor(value):
            self._add(value.detach().cpu().double().numpy())  # its pickle holds an address
        elif isinstance(value, np.ndarray):
            self._note(value.dtype, value.shape)
            if value.dtype.hasobject:
                self._add_all(value.ravel().tolist())
            else:
                self._hash.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif isinstance(value, pd.DataFrame):
            self._add_all([column for _, column in value.items()])
        elif isinstance(value, pd.Series):
            self._add((value.name, str(value.dtype), value.index.to_numpy(), value.to_numpy()))
        elif isinstance(value, CodeType):
            self._add((value.co_code, value.co_names, value.co_consts))
        elif isinstance(value, MethodType):
            self._called.add(value.__name__)
            self._add((value.__func__, value.__self__))
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, property):
            self._add(value.fget)
        elif callable(wrapped := inspect.getattr_static(value, "__wrapped__", None)):
            self._add(wrapped)  # a cached function
        else:
            self._add_instance(value)

    def _add_set(self, members: Collection[object]) -> None:
        """Its order differs between processes, so each member has a digest of its own.

        Their code is followed here first, or each would follow it anew, and so would its own sets.
        """
        code = {m if isinstance(m, type | FunctionType) else type(m) for m in members}
        names = {part: (str(part.__module__), part.__qualname__) for part in code}
        counts = Counter(names.values())
        self._add_all(sorted((p for p in code if counts[names[p]] == 1), key=names.__getitem__))
        self._note(sorted(self._digest_of(member) for member in members))

    def _is_installed(self, module: str | None) -> bool:
        package = (module or "__main__").partition(".")[0]
        if is_installed := is_library(package):
            self.libraries.add(package)
        return is_installed

    def _add_class(self, kind: type) -> None:
        self._note(kind.__qualname__)
        if self._is_installed(kind.__module__):
            return
        members = {
            name: getattr(member, "__func__", member)
            for name, member in sorted(vars(kind).items())
            if name == "__call__" or not name.startswith(("__", "_abc_"))
        }
        self._add_all([*kind.__bases__, *members.items()])

    def _add_function(self, function: FunctionType) -> None:
        code, captured = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                captured[name] = cell.cell_contents
        if self._is_installed(function.__globals__.get("__name__")):
            # A library's decorator holds the user's function.
            self._add((function.__qualname__, getattr(function, "__wrapped__", None)))
            return
        usage = usage_of(code)
        self._usages[function.__name__].append(usage)
        if (
            function.__qualname__.rpartition(".")[0].endswith("<locals>")
            or "." not in function.__qualname__
        ):
            self._called.add(function.__name__)  # it is no method, so it was met where it is used
        self._reads_files |= any(name.startswith(_READERS) for name in usage.names)
        self._add((code, function.__defaults__, function.__kwdefaults__))
        known = function.__globals__
        read = {name: known[name] for name in sorted(usage.globals) if name in known} | captured
        for name in sorted(usage.imports):
            if not self._is_installed(name):
                with suppress(Exception):  # the first trial meets the same fault, and reports it
                    read[name] = import_module(name)
        self._add_variables(_without(usage.written_variables, read), usage, set())

    def _add_variables(self, variables: Mapping[str, Any], usage: Usage, opened: set[str]) -> None:
        for name, value in variables.items():
            self._add((name, value))
            is_new_module = isinstance(value, ModuleType) and value.__name__ not in opened
            if is_new_module and not self._is_installed(value.__name__):
                opened.add(value.__name__)
                used = {key: vars(value)[key] for key in sorted(usage.names & vars(value).keys())}
                self._add_variables(_without(usage.written_attributes, used), usage, opened)

    def _written_attributes(self) -> set[object]:
        """Those that a run can change. A method that only sets an object up is not called."""
        called, usages = set[str](), list[Usage]()
        waiting = set(self._called)
        while waiting:
            called |= waiting
            usages += [usage for name in waiting for usage in self._usages.get(name, ())]
            waiting = {name for usage in usages for name in usage.names} - called
        return {name for usage in usages for name in usage.written_attributes}

    def _add_instance(self, value: Any) -> None:
        self._add(type(value))
        if isinstance(value, _RUNNING_STATE):
            return
        try:
            reduced = value.__reduce_ex__(4)  # what a pickle would hold
        except Exception:  # such as a lock or a connection
            return
        if isinstance(reduced, str):
            self._note(reduced)
            return
        _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if isinstance(state, dict) and not self._is_installed(type(value).__module__):
            state = _without(self._written_attributes(), state)
        self._add((arguments, state, list(items or ()), list(pairs or ())))
