"""The study behind `optuna-de tune`."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path

from optuna import Study
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from optuna.trial import FrozenTrial, TrialState
from tqdm.auto import tqdm

from optuna_de.tables.task import TableTask
from optuna_de.tracking.credentials import redact

_ERROR = "error"  # the user attribute of a trial whose model failed


def open_storage(storage: str) -> BaseStorage:
    """A database URL, a journal file (.log or .journal), or else a SQLite file."""
    try:
        if "://" not in storage:
            Path(storage).parent.mkdir(parents=True, exist_ok=True)
            if storage.endswith((".log", ".journal")):
                return JournalStorage(JournalFileBackend(storage))
        return RDBStorage(storage if "://" in storage else f"sqlite:///{storage}")
    except Exception as error:  # each database driver has its own kinds
        reason = redact(str(error), storage).partition("\n")[0]
        raise ValueError(
            f"Cannot open --storage ({reason}): give a file such as tune.db."
        ) from None  # the driver's own message can hold the password


def scored_trials(study: Study) -> list[FrozenTrial]:
    return study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])


def run_trials(
    study: Study, task: TableTask, total: int, on_trial: Callable[[Study, FrozenTrial], None]
) -> None:
    """Brings the study to `total` trials. One that was interrupted does not count."""
    failed = [trial for trial in study.get_trials(deepcopy=False) if _ERROR in trial.user_attrs]
    done = min(len(scored_trials(study)) + len(failed), total)
    with tqdm(range(done, total), initial=done, total=total, unit="trial") as bar:
        for _ in bar:
            trial, score = study.ask(task.space), math.nan
            try:
                score = task.cross_validate(trial.params)
                if math.isnan(score):
                    trial.set_user_attr(_ERROR, "the score is undefined")
            except (ArithmeticError, ValueError) as error:
                trial.set_user_attr(_ERROR, str(error).strip().partition("\n")[0])
            finally:
                state = TrialState.FAIL if math.isnan(score) else TrialState.COMPLETE
                on_trial(study, study.tell(trial, None if math.isnan(score) else score, state))
            if state == TrialState.COMPLETE:
                bar.set_postfix(best=f"{study.best_value:.4f}", refresh=False)
    if not scored_trials(study):
        raise ValueError(f"Every trial failed: {study.trials[-1].user_attrs.get(_ERROR)}")
