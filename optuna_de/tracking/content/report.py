"""What a run ends with: a study's tables and best setting, then its verdict and the pictures."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from optuna_de._support.credentials import conceal
from optuna_de._support.wording import counted
from optuna_de.core.records import Record
from optuna_de.tracking.content.run import PAGE, RunContent
from optuna_de.tracking.content.study import StudyReading
from optuna_de.tracking.content.table import FRONT, TRIALS, table_file
from optuna_de.tracking.content.text import LONGEST_TAG, storable
from optuna_de.tracking.content.trials import shown_params
from optuna_de.verdict.summary import NoUsableTrial, Summary

# The overview has a panel for each of these metrics that the records hold.
_PANELS = {
    "best_value": "Best value",
    "hypervolume": "Hypervolume, to its own reference",
    "diversity": "Diversity",
    "gini": "Gini index",
}


def add_tables(
    content: RunContent, reading: StudyReading, best: Mapping[str, Any] | None = None
) -> None:
    """With the best setting. A search has its own `best`."""
    tables = {TRIALS: reading.finished()}
    if reading.has_front:
        tables[FRONT] = reading.pareto_front()
    content.files |= {name: table_file(trials) for name, trials in tables.items()}
    content.tables = list(tables)
    if best is None and reading.best:
        best = shown_params(reading.best)
    if best is not None:
        content.add_setting("best", best, reading.param_names())


def add_report(
    content: RunContent, reading: StudyReading, summarize: Callable[[], Summary]
) -> None:
    """The verdict, the recommended setting, the pictures and the page."""
    verdict, recommended, shares = "", None, dict[str, float]()
    if reading.has_front:
        size, trials = len(reading.pareto_front()), counted(len(reading.trials), "trial")
        verdict = f"The Pareto front holds {size} of {trials}: see {FRONT}."
        _add_picture(content, "front", reading.study, content.name)
    else:
        with leaving_out("its description, as the study cannot be summarized"):
            try:
                summary = summarize()
            except NoUsableTrial as refusal:
                verdict = str(refusal)
            else:
                verdict, shares = str(summary), summary.importances
                recommended, setting = summary.best_trial.number, shown_params(summary.best_trial)
                content.add_setting("recommended", setting, reading.param_names())
    if verdict:  # in a block of code, a parameter's name or value is no Markdown
        content.description = f"```text\n{storable(verdict, LONGEST_TAG - 20)}\n```"
    add_overview(content, reading.records.values(), "trials")
    if len(shares) > 1:
        named = {storable(name): share for name, share in shares.items()}
        _add_picture(content, "importances", content.name, named)
    if find_spec("matplotlib"):
        with leaving_out(f"{PAGE}, which cannot be drawn"):
            from optuna_de.plots.page import study_page

            content.files[PAGE] = study_page(reading.study, verdict, recommended, shares).encode()


def add_overview(content: RunContent, records: Iterable[Record], unit: str) -> None:
    """`unit` says what the records' `nfev` counts."""
    ordered, curves = sorted(records, key=lambda record: record["nfev"]), {}
    for metric, panel in _PANELS.items():
        known = [record for record in ordered if math.isfinite(record.get(metric, math.nan))]
        if known:
            curves[panel] = [(record["nfev"], record[metric]) for record in known]
    if curves:
        _add_picture(content, "overview", content.name, curves, unit)


def _add_picture(content: RunContent, name: str, *arguments: Any) -> None:
    """Draws it with the function of that name in `plots.tracked`."""
    if find_spec("matplotlib"):  # which a light install lacks, and which is slow to import
        with leaving_out(f"{name}.png, which cannot be drawn"):
            from optuna_de.plots import canvas, tracked

            content.files[f"{name}.png"] = canvas.as_png(getattr(tracked, name)(*arguments))


@contextmanager
def leaving_out(what: str) -> Iterator[None]:
    """Turns a failure into a warning. Users' values and models can hold anything."""
    try:
        yield
    except Exception as error:
        why = conceal(str(error)).partition("\n")[0]
        warnings.warn(f"The MLflow run lacks {what} ({why}).", RuntimeWarning, stacklevel=3)
