"""Remembers the edits that checks have found, since an edit may show in one group of runs alone.

An edit of a task or a method outdates all its groups of that version. Each group that showed it
leaves an empty file `<part>-<version>-<group's key>.edit`, which outlives a kill. The files are
removed when such a group passes its check again, since the edit has then been undone.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from optuna_de._support.recheck import EDITS
from optuna_de.campaigns.job import Job
from optuna_de.campaigns.run_groups import Findings, RunGroup
from optuna_de.legacy.digests import digest_0_3 as digest


class Edits:
    """Those noted among the `files` of a folder, and those found since."""

    def __init__(self, folder: Path, files: Iterable[str]) -> None:
        self._folder = folder
        self._found_now: set[str] = set()
        self._shown_by: dict[str, set[str]] = defaultdict(set)
        for name in files:
            if name.endswith(".edit"):
                edit, _, key = name.removesuffix(".edit").rpartition("-")
                self._shown_by[edit].add(key)

    def edited_part(self, job: Job, version: int | None) -> str | None:
        """The name of the job's task or method, if it was edited after this version."""
        edits = _possible_edits(job, version).values()
        return next((name for edit, name in edits if self._shown_by.get(edit)), None)

    def note(self, group: RunGroup, findings: Findings) -> None:
        key = group.job.key
        # A replay without stored values cannot tell the method's edit from the task's.
        replay = findings.replay if group.sample().evidence else None
        for kind, (edit, _) in _possible_edits(group.job, group.version).items():
            finding, keys = findings.points if kind == "task" else replay, self._shown_by[edit]
            with suppress(OSError):  # such a folder takes no new runs either
                if finding in EDITS:
                    self._found_now.add(edit)
                    keys.add(key)
                    (self._folder / f"{edit}-{key}.edit").touch()
                elif finding and key in keys and edit not in self._found_now:
                    for each in self._shown_by.pop(edit):
                        (self._folder / f"{edit}-{each}.edit").unlink(missing_ok=True)


def _possible_edits(job: Job, version: int | None) -> dict[str, tuple[str, str]]:
    """For each part that is the user's code, the prefix of its edit's files, and its name."""
    parts = [("task", job.problem.name)] * job.has_own_task
    parts += [("method", job.label)] * job.has_own_method
    return {kind: (f"{digest([kind, name])}-{version}", name) for kind, name in parts}
