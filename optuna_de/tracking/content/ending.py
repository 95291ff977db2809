"""What a study's run ends with: its tables and best setting, then its verdict and its pictures."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from optuna.trial import FrozenTrial

from optuna_de._support.wording import counted
from optuna_de.study.outcomes import signs_of
from optuna_de.tracking.content.fronts import pareto_front
from optuna_de.tracking.content.pictures import can_draw, leaving_out, overview, picture
from optuna_de.tracking.content.run import PAGE, RunContent
from optuna_de.tracking.content.study import StudyContent
from optuna_de.tracking.content.table import FRONT, TRIALS, table_file
from optuna_de.tracking.content.text import LONGEST_TAG, as_tags, json_file, storable
from optuna_de.tracking.content.trials import shown_params
from optuna_de.verdict.summary import NoUsableTrial, Summary


def with_tables(
    content: RunContent, study: StudyContent, best: Mapping[str, Any] | None = None
) -> RunContent:
    """Adds what is quick to make. A search has its own `best` parameters."""
    trials = study.finished()
    tables = {TRIALS: trials}
    if len(study.study.directions) > 1:
        tables[FRONT] = pareto_front(trials, signs_of(study.study))
    elif best is None and study.improvements:
        best = shown_params(study.improvements[-1])
    files = {name: table_file(rows) for name, rows in tables.items()}
    content = replace(content.with_files(files), tables=list(tables))
    return content if best is None else _with_setting(content, "best", best, trials)


def with_report(
    content: RunContent, study: StudyContent, summarize: Callable[[], Summary]
) -> RunContent:
    """Adds the verdict, the pictures and the page."""
    files = overview(content.name, list(study.records.values()), "trials")
    verdict, recommended, shares = "", None, dict[str, float]()
    trials = study.finished()
    if len(study.study.directions) > 1:
        files |= picture("front.png", lambda plots: plots.front(study.study, content.name))
        size = len(pareto_front(trials, signs_of(study.study)))
        verdict = f"The Pareto front holds {size} of {counted(len(trials), 'trial')}: see {FRONT}."
    else:
        with leaving_out("its description, as the study cannot be summarized"):
            try:
                summary = summarize()
            except NoUsableTrial as refusal:
                verdict = str(refusal)
            else:
                verdict, shares = str(summary), summary.importances
                recommended, setting = summary.best_trial.number, shown_params(summary.best_trial)
                content = _with_setting(content, "recommended", setting, trials)
    if len(shares) > 1:
        named = {storable(name): share for name, share in shares.items()}
        files |= picture("importances.png", lambda plots: plots.importances(content.name, named))
    if can_draw():
        with leaving_out(f"{PAGE}, which cannot be drawn"):
            from optuna_de.plots.page import study_page  # matplotlib is slow to import

            page = study_page(study.study, verdict, recommended, shares)
            files[PAGE] = page.encode(errors="backslashreplace")
    # In a block of code, a parameter's name or value is no Markdown.
    description = f"```text\n{storable(verdict, LONGEST_TAG - 20)}\n```" if verdict else None
    return replace(content.with_files(files), description=description)


def _with_setting(
    content: RunContent, kind: str, setting: Mapping[str, Any], trials: Sequence[FrozenTrial]
) -> RunContent:
    """In tags, which unlike params can change when a study goes on."""
    # An earlier setting may have had other parameters. No other tag is ours to delete.
    names = dict.fromkeys(name for trial in trials for name in shown_params(trial))
    stale = dict.fromkeys(as_tags(names, f"{kind}."))
    tags = {**content.tags, **stale, **as_tags(setting, f"{kind}.")}
    return replace(content.with_files({f"{kind}_params.json": json_file(setting)}), tags=tags)
