"""An edition is the stored runs of one task and method that the same code made. This checks it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import NamedTuple

from optuna_de.campaigns.job import Evidence, Job, RunResult
from optuna_de.core.records import autolog_hook
from optuna_de.recheck import EDITS, Finding, Probe, recheck

QUICK_SECONDS = 2.0  # a run this short may always be replayed whole
_SHARE = 0.1  # of a run, that a check may cost
_MOST_POINTS = 30
_NOISE_PROBES = 4


class StoredRun(NamedTuple):
    """`name` is that of the file which first held it."""

    name: str
    result: RunResult
    evidence: Evidence


class Review(NamedTuple):
    """What a check found; `None` for a part that it did not check.

    A `replay` without stored values calls the task too, so it speaks for both.
    """

    points: Finding | None = None
    replay: Finding | None = None


@dataclass
class Edition:
    """Its `runs` by seed. `stamp` rises with time, and is `None` for runs in format 1.

    Attributes:
        job: One of the jobs whose results they may be.
        whole: Whether a replay may run to the end.
        may_be_noisy: Whether they are known to be this job's even if no check can confirm it.
    """

    job: Job
    stamp: int | None
    runs: dict[int, StoredRun]
    whole: bool = False
    may_be_noisy: bool = True

    @property
    def needs_check(self) -> bool:
        return self.stamp is None or self.job.has_own_task or self.job.has_own_method

    def sample(self) -> StoredRun:
        """The run to replay: one with stored values, or else the one that got furthest."""

        def rank(run: StoredRun) -> tuple[bool, bool, float]:
            error = 0 if run.result.direction else run.result.error
            return "tape" not in run.evidence, not run.evidence, error

        return min(self.runs.values(), key=rank)

    def review(self, is_steady: bool) -> Review:
        """`is_steady` says that the task has shown no noise."""
        job, points = self.job, None
        count = min(max(int(_SHARE * job.max_evals), 2 + (job.max_evals >= 15)), _MOST_POINTS)
        with autolog_hook.paused():
            if job.has_own_task and (probes := self._probes(max(count, _NOISE_PROBES))):
                points = recheck(
                    probes, count, job.rtol, repeated=_NOISE_PROBES, is_steady=is_steady
                )
            is_enough = self.stamp is not None and points and not job.has_own_method
            if is_enough or points in EDITS:
                return Review(points)
            _, result, evidence = self.sample()
            # Past its stored values a replay would meet the task's noise.
            whole = self.whole and not (points == "noisy" and "tape" in evidence)
            probe = replace(job, seed=result.seed).replay(result, evidence, whole)
            # On stored values any difference between two replays is the method's own chance.
            margin = math.inf if evidence else 10.0
            return Review(points, recheck([probe], 1, job.rtol, margin, patience=0))

    def _probes(self, count: int) -> list[Probe]:
        """Mostly the first run's points, and for the rest the best of other runs."""
        having = (run.evidence for run in self.runs.values() if run.evidence)
        first, *others = list(filter(None, map(self.job.probes, islice(having, count)))) or [[]]
        bests = [probe for probes in others for probe in probes[1:2]][: count // 3]
        spare = (probe for probes in others for probe in probes[2:])
        return list(islice(chain(first[: count - len(bests)], bests, spare), count))


def allow_whole_replays(editions: Sequence[Edition]) -> None:
    """An edit may act only late in a run, so each method's quickest run is replayed to its end.

    It must be quick, or cost no more than the usual share of one run on each task.
    """
    own = [e for e in editions if e.job.has_own_method and e.stamp is not None]
    seconds = [edition.sample().result.seconds for edition in own]
    allowance: dict[str, float] = defaultdict(float)
    for edition, time in zip(own, seconds, strict=True):
        allowance[edition.job.label] += _SHARE * time
    for time, edition in sorted(zip(seconds, own, strict=True), key=lambda pair: pair[0]):
        if edition.job.label in allowance:
            edition.whole = time <= max(allowance.pop(edition.job.label), QUICK_SECONDS)
