"""The records of a study's population, for tracking and plots."""

from __future__ import annotations

import math

import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.algorithms import contract
from optuna_de.algorithms.base import common_metrics
from optuna_de.core.arrays import Indices
from optuna_de.core.records import Record, Setup
from optuna_de.samplers.evolution import Evolution, Stage
from optuna_de.samplers.front_trace import FrontTrace
from optuna_de.samplers.plan import Plan
from optuna_de.samplers.sampler import plan_of
from optuna_de.study.history import StudyHistory

_PATIENCE = 10  # generations, after which records no longer wait for an unfinished trial


class StudyTrace:
    """Follows a study apart from its sampler, so it also serves one that was loaded without it.

    There is a record for each trial, except that the paper preset has one for each generation once
    it breeds. A study that no sampler of ours has run gets records of its results alone.
    """

    def __init__(self, study: Study) -> None:
        self.history = history = StudyHistory(study)
        self.plan: Plan | None = None
        self.front = FrontTrace(history.signs) if history.has_front else None
        self._evolution: Evolution | None = None
        self._stages: dict[int, Stage] = {}  # by their first trial, from the last record's on
        self._survivors: Indices | None = None  # of the recorded trials, until breeding begins
        self._recorded = 0  # the trial count of the last record

    def update(self, study: Study) -> tuple[list[FrozenTrial], list[Record]]:
        """The trials that have finished since the last call, and the records that are now final."""
        history = self.history
        known, space = len(history.finished), history.space
        history.update(study)
        if self.front:
            self.front.see(history.finished[known:])
        self.plan = self.plan or plan_of(study.sampler) or Plan.from_json(history.plan[1])
        if self.plan is None:
            return history.finished[known:], self._trial_records(wait=True)

        if self.plan.is_tuning and not history.is_bounded:
            history.is_bounded = True
            history.update(study)
        if history.space is not space:
            self._stages, self._survivors = {}, None
        self._evolution = self._evolution or Evolution(self.plan, history, self._keep)
        self._evolution.stage_of(history.count)
        return history.finished[known:], self._population_records(self._evolution, wait=True)

    def closing_records(self) -> list[Record]:
        """What `update` held back, and the generation under way."""
        if self.front:
            self.front.measure_next()
        if (evolution := self._evolution) is None:
            return self._trial_records(wait=False)
        records = self._population_records(evolution, wait=False)
        count = max(self.history.trials, default=-1) + 1
        if count > self._recorded and (stage := evolution.stage_of(count)) and stage.first < count:
            records.append(self._of_generation(evolution, evolution.next_stage(stage), count))
        return records

    def setup(self, study: Study) -> Setup | None:
        """That of the study's present sampler if it is ours, or else of the last that was."""
        plan = plan_of(study.sampler) or Plan.from_json(self.history.plan[1])
        return plan.setup(len(self.history.space)) if plan else None

    def _keep(self, stage: Stage) -> None:
        if stage.generation == 1:  # where breeding begins is settled only by the first child
            self._stages.clear()
        self._stages[stage.first] = stage

    def _population_records(self, evolution: Evolution, *, wait: bool) -> list[Record]:
        history, records = self.history, []
        stop = max(history.trials, default=-1) + 1
        awaited = max(self._recorded, history.count - _PATIENCE * evolution.size)
        if wait and not (is_finished := history.is_finished[awaited:stop]).all():
            stop = awaited + int(is_finished.argmin())
        earlier = [first for first in self._stages if first <= self._recorded]
        stage = self._stages[max(earlier)] if earlier else None
        for count in range(self._recorded + 1, stop + 1):
            if count in self._stages:
                stage = self._stages[count]
                records.append(self._of_generation(evolution, stage, count))
            elif not history.is_finished[count - 1] or not len(history.space):
                continue
            elif stage is None:
                records.append(self._of_first_population(evolution, count))
            elif self.plan and self.plan.is_tuning:
                records.append(self._of_trial(evolution, stage, count))
            else:
                continue
            self._recorded = count
        self._stages = {n: s for n, s in self._stages.items() if not stage or n >= stage.first}
        return records

    def _of_first_population(self, evolution: Evolution, count: int) -> Record:
        read = 0 if self._survivors is None else self._recorded
        fresh = self.history.finished_between(read, count)
        kept = fresh[:0] if self._survivors is None else self._survivors
        size = min(evolution.size, len(kept) + len(fresh))
        self._survivors, members = evolution.fittest(kept, fresh, size)
        return self._results(0, count) | common_metrics(members, None)

    def _of_trial(self, evolution: Evolution, stage: Stage, count: int) -> Record:
        members = evolution.parents(stage, eager=True, stop=count)
        record = self._results(stage.generation, count) | common_metrics(members, stage.bred)
        return record | contract.metrics(evolution.algorithm, stage.state)

    def _of_generation(self, evolution: Evolution, following: Stage, count: int) -> Record:
        record = self._results(following.generation - 1, count)
        record |= common_metrics(following.state.population, following.bred)
        return record | contract.metrics(evolution.algorithm, following.state)

    def _trial_records(self, *, wait: bool) -> list[Record]:
        finished = self.history.finished_between(self._recorded, self.history.count)
        counts = (finished + 1).tolist()
        if wait and counts and not self.history.is_finished[: counts[-1]].all():
            counts.pop()  # so that a record is left to count the earlier trials that still run
        self._recorded = max(counts, default=self._recorded)
        return [self._results(count - 1, count) for count in counts]

    def _results(self, generation: int, count: int) -> Record:
        """Of the first `count` trials, with the sources' weights that were then in force."""
        history = self.history
        record: Record = {"generation": generation, "nfev": count}
        if self.front:
            record |= self.front.metrics(count)
        else:
            values, is_finished = history.feasible_values[:count], history.is_finished[:count]
            best = float(values.min(where=is_finished, initial=np.inf))
            record["best_value"] = history.sign * best if math.isfinite(best) else math.nan
        last = max((number for number in history.weights if number < count), default=-1)
        weights = enumerate(history.weights.get(last, ()))
        return record | {f"source_weight_{place}": weight for place, weight in weights}


def study_records(study: Study) -> list[Record]:
    """All of a study's records so far."""
    trace = StudyTrace(study)
    return trace.update(study)[1] + trace.closing_records()
