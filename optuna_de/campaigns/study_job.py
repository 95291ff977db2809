"""One study of one sampler on one tuning task."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

import optuna
from joblib import hash as digest

from optuna_de.campaigns.contenders import NamedSampler, SamplerMaker, new_sampler
from optuna_de.campaigns.deep_fingerprint import DeepFingerprint
from optuna_de.campaigns.job import RunResult
from optuna_de.campaigns.libraries import versions
from optuna_de.core.records import autolog_hook
from optuna_de.problems.tuning_task import TuningTask

SAMPLER_REVISION = 5
"""Raise it whenever the tuning preset picks other trials, so that its runs are done again."""
_PAPER_REVISION = 4  # that preset keeps its trials


def sampler_key(maker: SamplerMaker) -> str:
    """Equal for makers of samplers that pick the same trials."""
    if not isinstance(maker, NamedSampler):
        seen = DeepFingerprint(maker)
        return str(digest([seen.digest, [_revision(name) for name in sorted(seen.libraries)]]))
    plan = maker.plan
    if plan is None:
        return DeepFingerprint([maker.name, maker.settings(), optuna.__version__]).digest
    revision = [SAMPLER_REVISION if plan.is_tuning else _PAPER_REVISION, plan.algorithm.revision]
    # An argument that a later release adds must not move the keys of runs that do not give it.
    named = {"n_trials", "preset", "cost_aware", *plan.algorithm.settings(), *maker.given}
    settings = {name: value for name, value in maker.settings().items() if name in named}
    return DeepFingerprint([maker.name, settings, revision]).digest


def _revision(library: str) -> object:
    return SAMPLER_REVISION if library == "optuna_de" else versions(library)


@dataclass(frozen=True)
class StudyJob:
    """A study that is yet to be run.

    Attributes:
        identity: Of the task and the sampler, taken before any run could change them.
    """

    label: str
    algorithm: SamplerMaker
    problem: TuningTask
    max_evals: int
    seed: int
    identity: str

    def settings(self) -> dict[str, Any]:
        if not isinstance(self.algorithm, NamedSampler):
            return {"algorithm": self.label}
        return {"algorithm": self.algorithm.name, **self.algorithm.settings()}

    def facts(self) -> dict[str, Any]:
        return {"direction": self.problem.direction}

    def key(self) -> str:
        return str(digest(repr([self.identity, int(self.max_evals), int(self.seed)])))

    def run(self) -> RunResult:
        started = time.perf_counter()
        with autolog_hook.paused():
            sampler = new_sampler(self.algorithm, self.seed)
            records = self.problem.run_study(sampler, self.max_evals, self.seed)
        seconds = time.perf_counter() - started
        # NumPy's numbers are not JSON.
        trace = [
            {name: value if type(value) is int else float(value) for name, value in record.items()}
            for record in records
        ]
        nfev, error = int(trace[-1]["nfev"]), math.nan  # a `Campaign` knows the best of all runs
        return RunResult(
            self.label, self.problem.name, self.seed, error, nfev, seconds, trace, **self.facts()
        )
