"""Keeps each finished run in a file, and hands back those that still hold.

A file is named `<key>-<version>-<seed>.json`, by its job and the version of the code. None is ever
deleted: changed code starts a new version, and an edit that is undone finds the old one.
"""

from __future__ import annotations

import json
import os
import re
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path

from optuna_de._support.platforms import replace_file
from optuna_de._support.recheck import EDITS, announce
from optuna_de._support.wording import counted
from optuna_de.campaigns.archive import Archive, call_all
from optuna_de.campaigns.edits import Edits
from optuna_de.campaigns.format_1 import DAMAGE, OldRuns
from optuna_de.campaigns.job import Evidence, Job, RunResult
from optuna_de.campaigns.run_groups import Findings, RunGroup, StoredRun, allow_whole_replays

DEFAULT_DIRECTORY = "mlruns/campaigns"
_FORMAT = 2
# `reuse=False` leaves an empty `.reset` file, which sets the earlier versions aside.
_FILE_NAME = re.compile(r"([0-9a-f]{32})-(\d+)(?:-(\d+)\.json|\.reset)")
_OLD_FILE_NAME = re.compile(r"[0-9a-f]{32}\.json")


def open_archive(directory: str | os.PathLike[str] | None, reuse: bool) -> Archive:
    if not isinstance(reuse, bool):
        raise TypeError(f"reuse must be True or False, not {reuse!r}.")
    return Archive() if directory is None else Folder(Path(directory), reuse)


class Folder(Archive):
    """The archive of one call of `bench` or `meta_tune`."""

    directory: Path

    def __init__(self, directory: Path, reuse: bool) -> None:
        self.directory, self._runs, self._reuse = directory, directory / "runs", reuse
        with self._writing():
            self._runs.mkdir(parents=True, exist_ok=True)
        self._files = sorted(path.name for path in self._runs.iterdir())
        self._seeds: dict[str, dict[int, list[int]]] = defaultdict(dict)  # by key, then by version
        self._resets: dict[str, int] = {}
        for key, version, seed in (m.groups() for m in map(_FILE_NAME.fullmatch, self._files) if m):
            seeds = self._seeds[key].setdefault(int(version), [])
            if seed:
                seeds.append(int(seed))
            else:
                self._resets[key] = max(self._resets.get(key, 0), int(version))
        self._versions: dict[str, int] = {}  # that each key's new runs get
        self._found: dict[tuple[str, int], StoredRun | None] = {}
        self._recorded: set[str] = set()  # the keys that have a run with a recording
        self._edits = Edits(self._runs, self._files)
        self._series_reset = 0  # a reset of every key in the series
        self._reused: Counter[str] = Counter()
        self._outdated: dict[tuple[str, int], str] = {}

    def begin_series(self, key: str) -> None:
        self._series_reset = self._resets.get(key, 0)
        if not self._reuse:
            self._series_reset = max(time.time_ns(), self._series_reset + 1)
            self._reset(key, self._series_reset)

    def _reset(self, key: str, version: int) -> None:
        with self._writing():
            (self._runs / f"{key}-{version}.reset").touch()

    def _oldest(self, job: Job) -> int:
        """The oldest version that `reuse=False` has not set aside."""
        return max(self._resets.get(job.key, 0), self._series_reset)

    def find(self, jobs: Sequence[Job], executor: Executor | None) -> list[RunResult | None]:
        cells: dict[str, list[Job]] = defaultdict(list)
        for job in jobs:
            if (job.key, job.seed) not in self._found:
                self._found[job.key, job.seed] = None
                cells[job.key].append(job)
        candidates = [self._groups(cell) for cell in cells.values()] if self._reuse else []
        converted: list[tuple[Job, StoredRun]] = []  # from format 1
        for groups in _by_version(candidates):
            for group, findings in zip(groups, self._check(groups, executor), strict=True):
                taken = self._take(group, findings)
                converted += [(group.job, run) for run in taken if group.version is None]
        self._assign_versions([cell[0] for key, cell in cells.items() if key not in self._versions])
        with suppress(OSError):  # a folder that cannot be written is replayed again next time
            for job, run in converted:
                self._write(job, run)
        stored = [self._found[job.key, job.seed] for job in jobs]
        return [
            run and replace(run.result, algorithm=job.label, **job.facts())
            for job, run in zip(jobs, stored, strict=True)
        ]

    def _groups(self, cell: list[Job]) -> Iterator[RunGroup]:
        """From the newest on, those that have a run which is still missing."""
        job = cell[0]

        def missing() -> list[Job]:
            return [each for each in cell if not self._found[job.key, each.seed]]

        for version, seeds in sorted(self._seeds[job.key].items(), reverse=True):
            if version >= self._oldest(job) and {j.seed for j in missing()} & set(seeds):
                runs = {seed: self._read(job, version, seed) for seed in sorted(seeds)}
                if readable := {seed: run for seed, run in runs.items() if run}:
                    yield RunGroup(job, version, readable)
        if missing() and not self._oldest(job):
            for group in self._old_runs.groups(missing()):
                if {each.seed for each in missing()} & group.runs.keys():
                    yield group

    @cached_property
    def _old_runs(self) -> OldRuns:
        return OldRuns(self._runs / name for name in self._files if _OLD_FILE_NAME.fullmatch(name))

    def _check(self, groups: list[RunGroup], executor: Executor | None) -> list[Findings]:
        """They run where the runs do, since only the workers may have the data."""
        allow_whole_replays(groups)
        checked = [group for group in groups if group.needs_check]
        found: dict[str, Findings] = {}

        def keep(index: int, findings: Findings) -> None:
            found[checked[index].job.key] = findings
            self._edits.note(checked[index], findings)

        call_all([group.check for group in checked], executor, keep)
        return [found.get(group.job.key, Findings()) for group in groups]

    def _take(self, group: RunGroup, findings: Findings) -> list[StoredRun]:
        """Accepts the missing runs that the group has, if it passed."""
        job, found = group.job, self._found
        seeds = [seed for seed in group.runs if found.get((job.key, seed), True) is None]
        edited = self._edits.edited_part(job, group.version)
        if edited or EDITS & set(findings) or ("noisy" in findings and not group.may_be_noisy):
            edited = edited or f"{job.label} on {job.problem.name}"
            self._outdated |= {(job.key, seed): edited for seed in seeds}
            return []
        if group.version is not None and job.key not in self._versions:
            self._versions[job.key] = group.version
            if "recording" in group.sample().evidence:
                self._recorded.add(job.key)
        for seed in seeds:
            found[job.key, seed] = group.runs[seed]._replace(evidence={})
            self._outdated.pop((job.key, seed), None)
        self._reused[_how_checked(job, findings)] += len(seeds)
        return [group.runs[seed] for seed in seeds]

    def _assign_versions(self, jobs: list[Job]) -> None:
        """For the new runs of jobs that have no valid stored ones. Built-in code is version 0.

        They share the newest version in use if they can, so that a killed campaign keeps its runs'
        names, and with them its report and its MLflow run.
        """
        own = [job for job in jobs if job.has_own_code or not self._reuse]
        version = max(self._versions.values(), default=0)
        # A version without runs is that of a reset, and may still be used.
        unused = [v + bool(seeds) for job in own for v, seeds in self._seeds[job.key].items()]
        lowest = max([self._series_reset, 1, *unused])
        if version < lowest or any(self._edits.edited_part(job, version) for job in own):
            version = max(time.time_ns(), lowest)
        self._versions |= {job.key: self._oldest(job) for job in jobs}
        for job in own:
            self._versions[job.key] = version
            if not self._reuse:
                self._reset(job.key, version)

    def name_of(self, job: Job) -> str:
        run = self._found[job.key, job.seed]
        return run.name if run else f"{job.key}-{self._versions[job.key]}-{job.seed}"

    def add(self, job: Job, result: RunResult, evidence: Evidence) -> None:
        if job.key in self._recorded:  # one run of a group is enough for its replays
            evidence.pop("recording", None)
        run = StoredRun(self.name_of(job), result, evidence)
        with self._writing():
            self._write(job, run)
        self._recorded.add(job.key)

    def _path(self, job: Job, version: int, seed: int) -> Path:
        return self._runs / f"{job.key}-{version}-{seed}.json"

    def _read(self, job: Job, version: int, seed: int) -> StoredRun | None:
        with suppress(*DAMAGE):
            stored = json.loads(self._path(job, version, seed).read_text())
            if stored.pop("version") == _FORMAT:
                name, evidence = stored.pop("name"), stored.pop("evidence")
                return StoredRun(name, RunResult(**stored, **job.facts()), evidence)
        return None  # the run is done again

    def _write(self, job: Job, run: StoredRun) -> None:
        stored = {k: v for k, v in asdict(run.result).items() if k not in ("dim", "direction")}
        stored |= {"name": run.name, "evidence": run.evidence}
        draft = self._runs / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_text(json.dumps({"version": _FORMAT, **stored}))
            replace_file(draft, self._path(job, self._versions[job.key], run.result.seed))
        finally:
            draft.unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise type(error)(
                error.errno,
                f"Cannot write to the directory {self.directory}: {error.strerror}. The runs in "
                "it are kept. Mend that and run again, or give another directory.",
            ) from None

    def announce(self) -> None:
        sentences = []
        if reused := self._reused.total():
            ways = "; ".join(f"{count:,} {how}" for how, count in self._reused.items() if count)
            total = counted(len(self._found), "run")
            sentences.append(f"Reused {reused:,} of {total} from {self.directory}: {ways}.")
        if self._outdated:
            names = list(dict.fromkeys(self._outdated.values()))
            shown = ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
            count = counted(len(self._outdated), "stored run")
            sentences.append(f"Set aside {count}, since {shown} gave other results in the check.")
        if reused:
            sentences.append("reuse=False or --no-reuse runs all again.")
        if sentences:
            announce(" ".join(sentences))


def _by_version(cells: list[Iterator[RunGroup]]) -> Iterator[list[RunGroup]]:
    """From the newest on, the groups of one version together: an edit in one outdates the rest."""
    heads = {cell: group for cell in cells if (group := next(cell, None))}
    while heads:
        newest = max(group.version or 0 for group in heads.values())
        due = [cell for cell, group in heads.items() if (group.version or 0) == newest]
        yield [heads.pop(cell) for cell in due]
        heads |= {cell: group for cell in due if (group := next(cell, None))}


def _how_checked(job: Job, findings: Findings) -> str:
    if findings.points == "noisy":
        return f"unchecked, as {job.problem.name} is noisy"
    if findings.replay == "noisy":
        return f"unchecked, as {job.label} is noisy on {job.problem.name}"
    ways = ["evaluating stored points again"] * bool(findings.points)
    ways += ["replaying a seed"] * bool(findings.replay)
    return f"checked by {' and '.join(ways)}" if ways else "of built-in code, which needs no check"
