"""Finds the runs that releases 0.1 and 0.2 stored.

Their files are named by a hash of bytecode, which no other Python can compute again. So a run is
found by its label, task, seed and budget, and then confirmed by a replay.
"""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from joblib.hashing import Hasher

from optuna_de.campaigns.job import Job, RunResult
from optuna_de.campaigns.methods import label_of
from optuna_de.campaigns.run_groups import QUICK_SECONDS, RunGroup, StoredRun

DAMAGE = (OSError, ValueError, KeyError, TypeError, AttributeError, IndexError)
_REVISIONS_OF_0_2 = {"empade": 1, "imde": 1, "mpede": 1}


def identity_digest(names: object) -> str:
    """As those releases hashed a campaign's names, so that it keeps its report and MLflow run."""
    return str(Hasher().hash(names))


class OldRuns:
    """The files in format 1 of one folder."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths: dict[tuple[str, str, int], list[Path]] = defaultdict(list)
        for path in paths:
            with suppress(*DAMAGE):
                run = _read(path)
                self._paths[run.algorithm, run.problem, run.seed].append(path)

    def groups(self, jobs: Sequence[Job]) -> list[RunGroup]:
        """What may be the results of `jobs`, which differ in their seeds alone."""
        job = jobs[0]
        # A variant was stored under the label of whoever ran it first.
        usual_labels = [] if job.has_own_method else _usual_labels(job)
        labels = dict.fromkeys([job.label, *usual_labels])
        named = [run for each in jobs for run in self._runs(each, labels)]
        found = [run for run in named if job.may_have_made(run.result)]
        # If a seed has several runs, of other code or dimensions, each must be confirmed alone.
        compared = found if all(run.result.nfev == job.max_evals for run in found) else named
        is_unique = len({run.result.seed for run in compared}) == len(compared)
        groups = []
        for runs in filter(None, [found] if is_unique else [[run] for run in found]):
            group = RunGroup(job, None, {run.result.seed: run for run in runs})
            sample = group.sample().result
            ended_early = sample.nfev < job.max_evals and sample.error != 0
            # A label that does not spell out the settings may have been given to others.
            has_own_label = any(run.result.algorithm not in usual_labels for run in runs)
            is_ambiguous = has_own_label and sample.seconds <= QUICK_SECONDS
            whole = ended_early or is_ambiguous or _may_be_corrected(job, sample)
            groups.append(replace(group, whole=whole, may_be_noisy=is_unique and not ended_early))
        return groups

    def _runs(self, job: Job, labels: Iterable[str]) -> list[StoredRun]:
        runs = []
        for label in labels:
            for path in self._paths.get((label, job.problem.name, job.seed), ()):
                with suppress(*DAMAGE):
                    run = replace(_read(path), **job.facts())
                    # A problem and a task may share a name. Only a study is stored with no error.
                    if math.isnan(run.error) == bool(run.direction) and run.trace:
                        runs.append(StoredRun(path.stem, run, {}))
        return runs


def _may_be_corrected(job: Job, run: RunResult) -> bool:
    """Whether the variant's rules have changed in a way that the start of a run may not show."""
    settings = job.settings()
    revision = settings.get("revision", 0)
    # 0.2 itself corrected IMDE, which shows only once a run's values are negative.
    is_newer = revision > _REVISIONS_OF_0_2.get(settings["algorithm"], 0)
    return bool(is_newer or (revision and run.best_value() < 0))


def _usual_labels(job: Job) -> list[str]:
    """The labels that `bench` and `meta_tune` give a built-in method."""
    return [label_of(job.algorithm), repr(job.algorithm.settings())]


def _read(path: Path) -> RunResult:
    stored = json.loads(path.read_text())
    if stored.pop("version") != 1:
        raise ValueError
    return RunResult(**stored)
