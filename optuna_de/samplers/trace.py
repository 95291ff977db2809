"""A study's per-generation records, for tracking and plots."""

from __future__ import annotations

import math

import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.algorithms import contract
from optuna_de.algorithms.base import State, common_metrics
from optuna_de.core.population import EvaluatedOffspring
from optuna_de.core.records import Record
from optuna_de.samplers.evolution import Evolution, Stage
from optuna_de.samplers.front_trace import FrontTrace
from optuna_de.samplers.history import History
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.sampler import plan_of

# A generation is recorded without its unfinished trials once it lies this many generations back.
_PATIENCE = 10


class StudyTrace:
    """Follows a study apart from its sampler, so it also serves one that was loaded without it.

    A study that no sampler of ours has run gets a record of its results alone, per trial.
    """

    def __init__(self, study: Study) -> None:
        self.history = History(study)
        self.plan: Plan | None = None
        table = self.history.table
        self.front = FrontTrace(table.signs) if table.has_front else None
        self._evolution: Evolution | None = None
        self._unrecorded: dict[int, Stage] = {}  # by their first trial
        self._recorded = 0  # the trial count of the last record

    def update(self, study: Study) -> tuple[list[FrozenTrial], list[Record]]:
        """The trials that have finished and the generations that have ended since the last call."""
        history = self.history
        known = len(history.finished)
        fresh = history.update(study)
        if self.front:
            self.front.see(history.finished[known:])
        self.plan = self.plan or plan_of(study.sampler) or Plan.from_json(history.plan[1])
        if self.plan and self.plan.is_tuning and not history.is_focused:
            history.is_focused = True
            fresh = np.append(fresh, history.update(study))
        if self.plan is None:
            return history.finished[known:], self._trial_records(wait=True)

        if self._evolution is None or self._evolution.table is not history.table:
            self._evolution = Evolution(self.plan, history, self._keep)
            self._unrecorded.clear()
        self._evolution.rewind(fresh)
        if history.bred:
            self._evolution.stage_of(history.count)
        return history.finished[known:], self._stage_records(wait=True)

    def closing_records(self) -> list[Record]:
        """What `update` held back, and the generation under way."""
        if self.front:
            self.front.measure_next()
        history, evolution = self.history, self._evolution
        if evolution is None:
            return self._trial_records(wait=False)
        if not history.finished:
            return []
        records = self._stage_records(wait=False)
        count = max(trial.number for trial in history.finished) + 1
        if count <= self._recorded or not len(history.table.space):
            return records
        stage = evolution.stage_of(count)
        if stage is None:
            so_far = history.table.ranked(history.table.finished_between(0, count), evolution.size)
            return [*records, self._record(0, count, State(so_far), None, is_started=False)]
        if stage.first < count:
            stage = evolution.next_stage(stage)
        return [*records, self._record(stage.generation - 1, count, stage.state, stage.bred)]

    def _keep(self, stage: Stage) -> None:
        self._unrecorded[stage.first] = stage

    def _stage_records(self, *, wait: bool) -> list[Record]:
        records = []
        for first, stage in sorted(self._unrecorded.items()):
            if first > self._recorded:
                is_whole = self.history.table.finished[self._recorded : first].all()
                if wait and not is_whole and len(self._unrecorded) <= _PATIENCE:
                    break
                records.append(self._record(stage.generation - 1, first, stage.state, stage.bred))
                self._recorded = first
            del self._unrecorded[first]
        return records

    def _trial_records(self, *, wait: bool) -> list[Record]:
        finished = self.history.table.finished_between(self._recorded, self.history.count)
        counts = (finished + 1).tolist()
        if wait and counts and not self.history.table.finished[: counts[-1]].all():
            counts.pop()  # so that a record is left to count the earlier trials that still run
        self._recorded = max(counts, default=self._recorded)
        return [{"generation": n - 1, **self._results(n)} for n in counts]

    def _record(
        self,
        generation: int,
        count: int,
        state: State,
        bred: EvaluatedOffspring | None,
        is_started: bool = True,
    ) -> Record:
        assert self._evolution is not None
        return {
            "generation": generation,
            **self._results(count),
            **self._source_weights(count),
            **common_metrics(state.population, bred),
            **(contract.metrics(self._evolution.algorithm, state) if is_started else {}),
        }

    def _source_weights(self, count: int) -> Record:
        """Those in force after `count` trials."""
        stored = self.history.weights
        last = max((number for number in stored if number < count), default=-1)
        return {f"source_weight_{place}": w for place, w in enumerate(stored.get(last, ()))}

    def _results(self, count: int) -> Record:
        if self.front:
            return {"nfev": count, **self.front.metrics(count)}
        return {"nfev": count, "best_value": self._best_value(count)}

    def _best_value(self, count: int) -> float:
        table = self.history.table
        best = float(
            table.feasible_values[:count].min(where=table.finished[:count], initial=np.inf)
        )
        return self.history.sign * best if math.isfinite(best) else math.nan


def study_records(study: Study) -> list[Record]:
    """All of a study's records so far."""
    trace = StudyTrace(study)
    return trace.update(study)[1] + trace.closing_records()
