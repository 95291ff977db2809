"""Finds the runs that earlier releases stored in a campaign's folder, and converts them.

Format 2 (release 0.3) named a file `<key>-<version>-<seed>.json`, by that release's digest. Format
1 (releases 0.1 and 0.2) named it by a hash of bytecode, which no other Python can compute again, so
such a run is found by its label, task, seed and budget. It gets no batch, and must be confirmed.
"""

from __future__ import annotations

import json
import math
import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

from optuna_de.legacy.digests import digest_0_3

DAMAGE = (OSError, ValueError, KeyError, TypeError, AttributeError, IndexError)
"""What reading a torn or foreign file can raise."""

_FORMAT_1 = re.compile(r"[0-9a-f]{32}\.json")
_FORMAT_2 = re.compile(r"([0-9a-f]{32})-(\d+)-(\d+)\.json")
_RESET = re.compile(r"([0-9a-f]{32})-(\d+)\.reset")  # `reuse=False` set the earlier versions aside


class OldRuns:
    """Those among the `files` of one folder."""

    def __init__(self, folder: Path, files: Collection[str]) -> None:
        self._folder, self._files = folder, files
        self._task_keys: dict[int, str] = {}
        self._seeds: dict[str, dict[int, list[int]]] = defaultdict(dict)  # by key and version
        self._oldest: dict[str, int] = defaultdict(int)
        self._edits = {file.rpartition("-")[0] for file in files if file.endswith(".edit")}
        for file in files:
            if match := _FORMAT_2.fullmatch(file):
                self._seeds[match[1]].setdefault(int(match[2]), []).append(int(match[3]))
            elif match := _RESET.fullmatch(file):
                self._oldest[match[1]] = max(self._oldest[match[1]], int(match[2]))

    def find(self, job: Any, usual_label: str) -> dict[int, dict[str, Any]]:
        """By seed, the fields of each run's result, with its `name`, `batch` and `best`.

        Args:
            job: A campaign's `Job`, of any seed.
            usual_label: That of its method, where the user gives none.
        """
        if job.pruner is not None or job.counts_steps:
            return {}
        key = self._key(job)
        first = {} if self._oldest[key] else self._format_1(job, usual_label)
        return first | self._format_2(job, key)

    def _key(self, job: Any) -> str:
        if id(job.task) not in self._task_keys:  # a task may hold a lot of data
            self._task_keys[id(job.task)] = digest_0_3(job.task_identity(job.task, job.tolerance))
        method = job.method_identity()
        if isinstance(method, list):  # without the version of a sampler's other library
            method = method[:3]
        owners = [job.has_own_task, job.label if job.has_own_method else None]
        return digest_0_3([self._task_keys[id(job.task)], digest_0_3(method), job.budget, owners])

    def _format_2(self, job: Any, key: str) -> dict[int, dict[str, Any]]:
        parts = [["task", job.task.name]] * job.has_own_task
        parts += [["method", job.label]] * job.has_own_method
        found: dict[int, dict[str, Any]] = {}
        for version, seeds in sorted(self._seeds[key].items(), reverse=True):
            is_edited = any(f"{digest_0_3(part)}-{version}" in self._edits for part in parts)
            # A seed was run again only if the earlier version had failed its check.
            if is_edited or version < self._oldest[key] or found.keys() & set(seeds):
                continue
            for seed in seeds:
                with suppress(*DAMAGE):
                    run = self._read(f"{key}-{version}-{seed}.json", 2)
                    best = _best(run.pop("evidence"), job.task)
                    found[seed] = run | {"batch": version, "best": best}
        return found

    def _format_1(self, job: Any, usual_label: str) -> dict[int, dict[str, Any]]:
        if job.settings().get("preset") == "tuning":  # that preset has changed since
            return {}
        others = [] if job.has_own_method else [usual_label, repr(job.method.settings())]
        labels = dict.fromkeys([job.label, *others])
        fitting: list[dict[str, Any]] = []
        for file in chain(*(self._labelled[label, job.task.name] for label in labels)):
            with suppress(*DAMAGE):
                if _may_have_made(job, run := self._read(file, 1)):
                    fitting.append(run | {"name": Path(file).stem, "batch": None, "best": None})
        found = {run["seed"]: run for run in fitting}
        # Two runs of one seed are of other code or dimensions, and nothing tells which is which.
        return found if len(found) == len(fitting) else {}

    @cached_property
    def _labelled(self) -> dict[tuple[str, str], list[str]]:
        """The files in format 1, by label and task."""
        files = defaultdict(list)
        for file in filter(_FORMAT_1.fullmatch, self._files):
            with suppress(*DAMAGE):
                run = self._read(file, 1)
                files[run["algorithm"], run["problem"]].append(file)
        return files

    def _read(self, file: str, version: int) -> dict[str, Any]:
        run: dict[str, Any] = json.loads((self._folder / file).read_text())
        if run.pop("version") != version:
            raise ValueError(file)
        return run


def _may_have_made(job: Any, run: dict[str, Any]) -> bool:
    """Whether a run in format 1 has the job's budget, optimum and tolerance."""
    optimum, last = getattr(job.task, "optimum", None), run["trace"][-1]
    if optimum is None:  # only a study was stored with no error
        is_alike = math.isnan(run["error"]) and not hasattr(job.task, "optimum")
    else:
        gap = last["best_value"] - optimum
        error = math.inf if math.isnan(gap) else 0.0 if gap <= job.tolerance else gap
        is_alike = math.isclose(error, run["error"])
    may_end_early = job.has_own_method or (job.tolerance > 0 and run["error"] == 0)
    return is_alike and (run["nfev"] == job.budget or (may_end_early and run["nfev"] < job.budget))


def _best(evidence: dict[str, Any], task: Any) -> dict[str, Any] | None:
    """From the points or trials that format 2 kept of the user's code."""
    if points := evidence.get("points", {}).get("function"):
        x, values = points[min(1, len(points) - 1)]  # the first point, then the lowest
        return {"x": x, "outcome": values[:1]}
    results = [
        (number, trial)
        for number, trial in enumerate(evidence.get("trials", ()))
        if trial["state"] == "COMPLETE" and all(c <= 0 for c in trial["constraints"].values())
    ]
    if not results:
        return None
    pick = min if task.direction == "minimize" else max
    number, trial = pick(results, key=lambda pair: pair[1]["value"])
    space = {name: evidence["distributions"][i] for name, (_, i) in trial["params"].items()}
    return {
        "number": number,
        "params": {name: value for name, (value, _) in trial["params"].items()},
        "ranges": {name: _range(json.loads(text)["attributes"]) for name, text in space.items()},
        "outcome": [trial["value"]],
    }


def _range(distribution: dict[str, Any]) -> list[Any]:
    if "choices" in distribution:
        return [len(distribution["choices"])]
    return [distribution[name] for name in ("low", "high", "step", "log")]


def meta_tuning_state(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled `MetaTuning`'s fields. Up to release 0.3, `best` was the best swept setting."""
    return {"best_swept": state["best"], **state}
