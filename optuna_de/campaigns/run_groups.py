"""Checks the stored runs that one version of the code made for one task and method."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import NamedTuple

from optuna_de._support.recheck import EDITS, Finding, Probe, recheck
from optuna_de.campaigns.job import Evidence, Job, RunResult
from optuna_de.core.records import autolog_hook

QUICK_SECONDS = 2.0  # a run this short may always be replayed whole
_SHARE = 0.1  # of a run, that a check may cost
_MOST_POINTS = 30
_NOISE_PROBES = 4


class StoredRun(NamedTuple):
    """`name` is that of the file which first held it."""

    name: str
    result: RunResult
    evidence: Evidence


class Findings(NamedTuple):
    """What a check found; `None` for a part that it did not check.

    A `replay` without stored values calls the task too, so it checks both.
    """

    points: Finding | None = None
    replay: Finding | None = None


@dataclass
class RunGroup:
    """Its `runs` by seed. `version` is a timestamp, and `None` for runs in format 1.

    Attributes:
        job: One of the jobs whose results they may be.
        whole: Whether a replay may run to the end.
        may_be_noisy: Whether they are known to be this job's even if no check can confirm it.
    """

    job: Job
    version: int | None
    runs: dict[int, StoredRun]
    whole: bool = False
    may_be_noisy: bool = True

    @property
    def needs_check(self) -> bool:
        return self.version is None or self.job.has_own_code

    def sample(self) -> StoredRun:
        """The run to replay: one with stored values, or else the one that got furthest."""

        def rank(run: StoredRun) -> tuple[bool, bool, float]:
            error = 0 if run.result.direction else run.result.error
            return "recording" not in run.evidence, not run.evidence, error

        return min(self.runs.values(), key=rank)

    def check(self) -> Findings:
        job, points = self.job, None
        count = min(max(int(_SHARE * job.max_evals), 2 + (job.max_evals >= 15)), _MOST_POINTS)
        with autolog_hook.paused():
            if job.has_own_task and (probes := self._probes(max(count, _NOISE_PROBES))):
                points = recheck(probes, count, job.rtol, repeated=_NOISE_PROBES)
            is_enough = self.version is not None and points and not job.has_own_method
            if is_enough or points in EDITS:
                return Findings(points)
            _, result, evidence = self.sample()
            # Past its stored values a replay would meet the task's noise.
            whole = self.whole and not (points == "noisy" and "recording" in evidence)
            probe = replace(job, seed=result.seed).replay(result, evidence, whole)
            # On stored values any difference between two replays is the method's own randomness.
            margin = math.inf if evidence else 10.0
            return Findings(points, recheck([probe], 1, job.rtol, margin, patience=0))

    def _probes(self, count: int) -> list[Probe]:
        """Mostly the first run's points, and for the rest the best of other runs."""
        evidences = (run.evidence for run in self.runs.values() if run.evidence)
        first, *others = list(filter(None, map(self.job.probes, islice(evidences, count)))) or [[]]
        bests = [probe for probes in others for probe in probes[1:2]][: count // 3]
        spare = (probe for probes in others for probe in probes[2:])
        return list(islice(chain(first[: count - len(bests)], bests, spare), count))


def allow_whole_replays(groups: Sequence[RunGroup]) -> None:
    """An edit may act only late in a run, so each method's quickest run is replayed to its end.

    It must be quick, or cost no more than the usual share of one run on each task.
    """
    own = [e for e in groups if e.job.has_own_method and e.version is not None]
    seconds = [group.sample().result.seconds for group in own]
    allowance: dict[str, float] = defaultdict(float)
    for group, time in zip(own, seconds, strict=True):
        allowance[group.job.label] += _SHARE * time
    for time, group in sorted(zip(seconds, own, strict=True), key=lambda pair: pair[0]):
        if group.job.label in allowance:
            group.whole = time <= max(allowance.pop(group.job.label), QUICK_SECONDS)
