"""One study of one sampler on one tuning task."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import optuna

from optuna_de._support.recheck import MODEL_RTOL, Probe, covering
from optuna_de.campaigns import recorded_trials
from optuna_de.campaigns.job import Evidence, Job, RunResult, is_built_in
from optuna_de.campaigns.methods import NamedSampler, SamplerMaker, as_sampler_maker, new_sampler
from optuna_de.core.records import autolog_hook
from optuna_de.legacy.digests import digest_0_3 as digest
from optuna_de.problems.tuning_task import SIGNS, TuningTask, trace_of
from optuna_de.samplers.plan import SAMPLER_REVISION
from optuna_de.samplers.sampler import EvolutionSampler

DEFAULT_TRIALS = 100


def _revision(sampler: object) -> int:
    return SAMPLER_REVISION if isinstance(sampler, EvolutionSampler) else 0


@dataclass(frozen=True)
class StudyJob(Job):
    """`max_evals` counts trials, and `tolerance` does not apply."""

    algorithm: SamplerMaker
    problem: TuningTask

    rtol = MODEL_RTOL
    method = staticmethod(as_sampler_maker)

    @staticmethod
    def default_budget(task: TuningTask) -> int:
        return DEFAULT_TRIALS

    @staticmethod
    def task_key(task: TuningTask, tolerance: float) -> str:
        return digest([type(task), task.name, task.direction, task.objective])

    def method_key(self) -> str:
        maker = self.algorithm
        if not isinstance(maker, NamedSampler):
            return digest(maker)
        # Only what differs from the defaults, so that a new argument moves no key.
        if (plan := maker.plan) is None:
            return digest([maker.name, maker.changes(), optuna.__version__])
        revisions = [plan.algorithm.revision, SAMPLER_REVISION if plan.is_tuning else None]
        return digest([maker.name, maker.changes() | plan.algorithm.settings(), revisions])

    @property
    def has_own_task(self) -> bool:
        return type(self.problem) is not TuningTask or not is_built_in(self.problem.objective)

    @property
    def has_own_method(self) -> bool:
        return not isinstance(self.algorithm, NamedSampler) or self.algorithm.variant is not None

    def settings(self) -> dict[str, Any]:
        if not isinstance(self.algorithm, NamedSampler):
            return {"algorithm": self.label}
        return {"algorithm": self.algorithm.name, **self.algorithm.settings()}

    def facts(self) -> dict[str, Any]:
        return {"direction": self.problem.direction}

    def run(self, leaves_evidence: bool) -> tuple[RunResult, Evidence]:
        return self._run(self.max_evals, leaves_evidence)

    def _run(self, n_trials: int, leaves_evidence: bool) -> tuple[RunResult, Evidence]:
        started, task, study = time.perf_counter(), self.problem, None
        with autolog_hook.paused():
            sampler = new_sampler(self.algorithm, self.seed)
            # A task that overrides `run_study` gives no trials to record.
            if leaves_evidence and type(task).run_study is TuningTask.run_study:
                records = trace_of(study := task.optimized(sampler, n_trials, self.seed))
            else:
                records = task.run_study(sampler, n_trials, self.seed)
        seconds = time.perf_counter() - started
        # NumPy's numbers are not JSON.
        trace = [
            {name: value if type(value) is int else float(value) for name, value in record.items()}
            for record in records
        ]
        nfev, error = int(trace[-1]["nfev"]), math.nan  # a `Campaign` knows the best of all runs
        result = RunResult(
            self.label, task.name, self.seed, error, nfev, seconds, trace, **self.facts()
        )
        if study is None:
            return result, {}
        evidence = recorded_trials.record(study.get_trials(deepcopy=False))
        return result, evidence | {"revision": _revision(sampler)}

    def probes(self, evidence: Evidence) -> list[Probe]:
        trials = evidence.get("trials", [])
        complete = [n for n, trial in enumerate(trials) if trial["state"] == "COMPLETE"]
        pick = min if self.problem.direction == "minimize" else max
        best = [pick(complete, key=lambda n: trials[n]["value"])] if complete else []
        failed = [n for n, trial in enumerate(trials) if trial["state"] == "FAIL"]
        branches = recorded_trials.branches(evidence) if trials else []
        varied = covering([*complete[:1], *best], {n: branches[n] for n in complete})
        pruning = recorded_trials.pruning_examples(trials, SIGNS[self.problem.direction])
        chosen = [*varied[:2], *pruning, *varied[2:], *failed[:1], *complete]
        numbers = dict.fromkeys(chosen if complete else [*chosen, *range(len(trials))])
        again = partial(recorded_trials.evaluate_again, self.problem, evidence)
        return [Probe(recorded_trials.outcome(trials[n]), partial(again, n)) for n in numbers]

    def replay(self, stored: RunResult, evidence: Evidence, whole: bool) -> Probe:
        if evidence:
            return self._replay_on_stored_values(
                evidence, math.inf if whole else stored.seconds / 10
            )
        fewest = recorded_trials.FEWEST_REPLAYED if self.has_own_method else 3
        n_trials = stored.nfev if whole else min(max(stored.nfev // 10, fewest), stored.nfev)

        def path(run: RunResult) -> list[float]:
            return [run.best_value(budget) for budget in range(1, n_trials + 1)]

        return Probe(path(stored), lambda: path(self._run(n_trials, False)[0]))

    def _replay_on_stored_values(self, evidence: Evidence, seconds: float) -> Probe:
        def measure() -> list[float]:
            sampler = new_sampler(self.algorithm, self.seed)
            chosen = recorded_trials.choose_again(
                self.problem, evidence, sampler, self.seed, seconds
            )
            return [_revision(sampler), *chain(*chosen)]

        return Probe([evidence["revision"], *chain(*recorded_trials.choices(evidence))], measure)

    def may_have_made(self, stored: RunResult) -> bool:
        plan = self.algorithm.plan if isinstance(self.algorithm, NamedSampler) else None
        if plan and plan.is_tuning:  # that preset has changed since
            return False
        # The user's sampler may end a study, as a grid does.
        return stored.nfev == self.max_evals or (
            self.has_own_method and stored.nfev < self.max_evals
        )
