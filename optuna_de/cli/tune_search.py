"""The search behind `optuna-de tune`, and its outcome as `--json` prints it."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import click
from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.algorithms.registry import canonical_name
from optuna_de.cli.shared import open_tracker
from optuna_de.cli.tune_task import TableTask
from optuna_de.core.arrays import Floats
from optuna_de.core.records import Status
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.search.candidate import ERROR_ATTR
from optuna_de.search.search_cv import DESearchCV
from optuna_de.search.space import SearchSpace
from optuna_de.search.storage import NamedStudy, open_storage
from optuna_de.verdict.folds import Untuned
from optuna_de.verdict.summary import Summary


class _Relay:
    """Passes trials on to a tracker but leaves its run open, for the model and its test score."""

    study: Study

    def __init__(self, on_trial: Callable[[Study, FrozenTrial], None]) -> None:
        self._on_trial = on_trial

    def __call__(self, study: Study, trial: FrozenTrial) -> None:
        self._on_trial(study, trial)

    def end_search(self, study: Study, *_: object) -> None:
        self.study = study


def tune_table(task: TableTask, facts: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Searches with the options `given`, and fits the winner. The `facts` describe the task."""
    sampler = SAMPLERS[canonical_name(given["algorithm"])](seed=given["seed"])
    timeout, storage = given["timeout"], given["storage"] or None
    with open_storage(storage, "--storage"):
        pass  # a bad one is refused before anything is fitted
    name = f"{Path(given['data']).name} {given['model']} {given['algorithm']} seed {given['seed']}"
    tracker = open_tracker(given, run_name=name, log_model=True)  # and so is a bad experiment
    started = time.monotonic()
    untuned = {name: task.untuned_scores(name) for name in task.models}
    best_untuned = max(untuned, key=lambda name: untuned[name].mean())
    references = {
        "untuned_score": float(untuned[best_untuned].mean()),
        "untuned_test_score": task.fit(task.untuned_setting(best_untuned))[1],
        **task.baseline_scores,
    }
    relay: Any = _Relay(tracker)
    starts = tuple(map(task.first_setting, task.models))
    search = DESearchCV(
        *task.tunable(),
        n_trials=given["trials"] or sys.maxsize,
        algorithm=sampler,
        batch_size=1,  # searches best, and makes a resumed search the same wherever it stopped
        timeout=timeout and max(timeout - (time.monotonic() - started), 1e-9),
        race=not given["no_race"],
        cost_aware=timeout is not None,
        warm_start=given["warm_start"],
        storage=NamedStudy(storage, given["model"], task.study_parts, starts, task.kind),
        scoring=task.scoring,
        n_jobs=task.jobs,
        refit=False,
        cv=task.split.folds,
        verbose=1,
        tracker=relay,
    )
    with tracker:
        trials, status = _run(search, task)
        # A trial comes first, and so wins a tie.
        scored = trials + [(task.untuned_setting(n), s.mean()) for n, s in untuned.items()]
        best, best_score = max(scored, key=lambda pair: pair[1])
        model, test_score = task.fit(best)
        scores = {"best_score": float(best_score), "test_score": test_score, **references}
        params = facts | {name: given[name] for name in ("trials", "folds", "timeout", "left_out")}
        params |= {name: given[name] for name in ("time", "group") if given[name]}
        figures = scores | {"trials": len(trials)}
        summarize = cache(partial(_summary, search, untuned[best_untuned]))
        tracker.end_search(relay.study, status, params, best, model, figures, None, summarize)
    is_untuned = all(score < best_score for _, score in trials)
    return {
        "best_params": {name: value for name, value in best.items() if name != "model"},
        **scores,
        **facts,
        "model": task.model_of(best),
        "models": {
            name: float(max(score for setting, score in scored if task.model_of(setting) == name))
            for name in task.models
        },
        "untuned_model": best_untuned,
        "trials": len(trials),
        "kept_untuned": is_untuned,
        "verdict": _verdict(summarize(), is_untuned),
        "interrupted": status == "interrupted",
        "run_id": tracker.run_id,
        "model_uri": tracker.model_uri,
        "link": tracker.link,
    }


def _run(search: DESearchCV, task: TableTask) -> tuple[list[tuple[dict[str, Any], float]], Status]:
    """Each trial's setting and score. Ctrl-C ends the command only if there is none yet."""
    failure: BaseException | None = None
    try:
        search.fit(*task.train)
    except (KeyboardInterrupt, ValueError) as error:
        failure = error
    trials = search.study_.trials if hasattr(search, "study_") else []
    decode = SearchSpace(search.param_distributions).decode
    scored = [(decode(trial.params), trial.value) for trial in trials if trial.value is not None]
    is_interrupted = isinstance(failure, KeyboardInterrupt)
    if is_interrupted and scored:
        click.echo("Interrupted: fitting the best so far. Ctrl-C again gives up.", err=True)
        return scored, "interrupted"
    if trials and not scored and not is_interrupted:
        raise ValueError(f"Every trial failed: {trials[-1].user_attrs[ERROR_ATTR]}")
    if failure:
        raise failure
    return scored, "finished"


def _summary(search: DESearchCV, untuned: Floats) -> Summary:
    """Beside these scores of the untuned model, which no candidate may match exactly."""
    folds = search.paired_folds()
    return Summary(search.study_, folds and replace(folds, untuned=Untuned(untuned, {})))


def _verdict(found: Summary, is_untuned: bool) -> dict[str, Any]:
    """What is said of the best trial does not hold for an untuned model that is kept."""
    skipped = ("value", "untuned") if is_untuned else ()
    has_folds = found.interval[0] < found.interval[1] and not is_untuned
    return {
        "expected_score": found.expected_value if has_folds else None,
        "interval": found.interval if has_folds else None,
        "importances": found.importances,
        "at_bounds": found.at_bounds,
        "converged": found.converged,
        "report": [line for topic, line in found.findings().items() if topic not in skipped],
    }
