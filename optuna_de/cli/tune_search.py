"""The search behind `optuna-de tune`, and its outcome as `--json` prints it."""

from __future__ import annotations

import math
import sys
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from optuna_de.algorithms.registry import canonical_name
from optuna_de.cli.shared import open_tracker
from optuna_de.core.arrays import Floats
from optuna_de.core.records import status_after
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.search.candidates import ERROR_ATTR
from optuna_de.search.job import Job, Outcome
from optuna_de.search.search_cv import DESearchCV, search_without_fit
from optuna_de.search.space import SearchSpace
from optuna_de.search.stored.database import open_database
from optuna_de.tables.tune import MODEL, TableTask
from optuna_de.tracking.searches import SearchOutcome
from optuna_de.verdict.folds import PairedFolds, Untuned, ceiling_of
from optuna_de.verdict.summary import Summary


def tune_table(task: TableTask, facts: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Searches with the options `given`, and fits the winner. The `facts` describe the task."""
    sampler = SAMPLERS[canonical_name(given["algorithm"])](seed=given["seed"])
    timeout, storage = given["timeout"], given["storage"] or None
    if storage:
        with open_database(storage, "--storage"):
            pass  # a bad one is refused before anything is fitted
    name = f"{Path(given['data']).name} {given['model']} {given['algorithm']} seed {given['seed']}"
    tracker = open_tracker(given, run_name=name, log_model=True)  # and so is a bad experiment
    deadline = time.monotonic() + (timeout or math.inf)
    untuned = {name: task.untuned_scores(name, given["jobs"]) for name in task.models}
    best_untuned = max(untuned, key=lambda name: untuned[name].mean())
    references = {
        "untuned_score": float(untuned[best_untuned].mean()),
        "untuned_test_score": task.fit(task.untuned_setting(best_untuned))[1],
        **task.baseline_scores,
    }
    search = DESearchCV(
        task.estimator,
        task.space,
        n_trials=given["trials"] or sys.maxsize,
        algorithm=sampler,
        batch_size=1,  # searches best, and makes a resumed search the same wherever it stopped
        race=not given["no_race"],
        cost_aware=timeout is not None,
        warm_start=given["warm_start"],
        storage=storage,
        scoring=task.scoring.scorer,
        n_jobs=given["jobs"],
        refit=False,
        cv=task.split.folds,
        verbose=1,
    )
    job = Job(
        deadline=deadline,
        on_trial=tracker,
        starts=list(map(task.first_setting, task.models)),
        title=given["model"],
        parts=task.study_parts,
        kind=task.kind,
    )
    with tracker:
        outcome = search_without_fit(search, *task.train, job)
        trials, status = _scored_trials(outcome), status_after(outcome.error)
        # A trial comes first, and so wins a tie.
        scored = trials + [(task.untuned_setting(n), s.mean()) for n, s in untuned.items()]
        best, best_score = max(scored, key=lambda pair: pair[1])
        model, test_score = task.fit(best)
        scores = {"best_score": float(best_score), "test_score": test_score, **references}
        params = facts | {name: given[name] for name in ("trials", "folds", "timeout", "left_out")}
        params |= {name: given[name] for name in ("time", "group") if given[name]}
        summarize = cache(partial(_summary, search, outcome, task, untuned[best_untuned]))
        logged = SearchOutcome(
            outcome.store.study,
            status,
            params=params,
            best_params=best,
            scores=scores | {"trials": len(trials)},
            model=model,
            summarize=summarize,
            files={"decisions.json": given["decisions"]},
        )
        tracker.log_search(logged)
    is_untuned = all(score < best_score for _, score in trials)
    return {
        "best_params": {name: value for name, value in best.items() if name != MODEL},
        **scores,
        **facts,
        "model": best.get(MODEL, task.models[0]),
        "models": {
            name: float(max(score for setting, score in scored if setting.get(MODEL, name) == name))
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


def _scored_trials(outcome: Outcome) -> list[tuple[dict[str, Any], float]]:
    """Each trial's setting and score. Ctrl-C ends the command only if there is none yet."""
    candidates = outcome.store.in_order()
    scored = [(each.params, each.value) for each in candidates if not math.isnan(each.value)]
    if isinstance(outcome.error, KeyboardInterrupt) and scored:
        click.echo("Interrupted: fitting the best so far. Ctrl-C again gives up.", err=True)
    elif outcome.error:
        raise outcome.error
    elif not scored and (last := candidates[-1].trial):
        raise ValueError(f"Every trial failed: {last.user_attrs[ERROR_ATTR]}")
    return scored


def _summary(search: DESearchCV, outcome: Outcome, task: TableTask, untuned: Floats) -> Summary:
    """Beside these scores of the untuned model, which no candidate may match exactly."""
    candidates, study = outcome.store.in_order(), outcome.store.finished_study()
    rows = np.array([each.by_fold("test", "score") for each in candidates])
    winner = study.best_trial.number
    if not np.isfinite(rows[winner]).all():
        return Summary(study, None, is_search=True)
    folds = PairedFolds(
        {number: row for number, row in enumerate(rows) if np.isfinite(row).any()},
        winner,
        candidates[winner].params,
        SearchSpace(search.param_distributions).names(),
        Untuned(untuned, {}),
        ceiling_of(task.scoring.name),
        outcome.folds.test_ratio(),
    )
    return Summary(study, folds, is_search=True)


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
