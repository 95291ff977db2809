"""The one picture that a study or a run ends with."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping, Sequence

from optuna.trial import FrozenTrial

from optuna_de.core.records import Record
from optuna_de.tracking.trials import feasible_loss
from optuna_de.tracking.writer import RunWriter

PICTURE = "overview.png"
# A panel for each of these metrics that the records hold.
_PANELS: Mapping[str, str] = {
    "best_value": "Best value",
    "diversity": "Diversity",
    "gini": "Gini index",
}


def best_by_trial(trials: Sequence[FrozenTrial], sign: float) -> list[Record]:
    """A record for each trial that improved the best value, and one for the last."""
    records: list[Record] = []
    best = math.inf
    for trial in trials:
        loss = feasible_loss(trial, sign)
        if loss < best or (records and trial is trials[-1]):
            best = min(best, loss)
            records.append({"nfev": trial.number + 1, "best_value": sign * best})
    return records


def log_picture(log: RunWriter, records: Sequence[Record], unit: str) -> None:
    """`unit` says what the records' `nfev` counts."""
    ordered = sorted(records, key=lambda record: record["nfev"])
    curves = {
        title: points
        for metric, title in _PANELS.items()
        if (points := [(r["nfev"], r[metric]) for r in ordered if _is_finite(r, metric)])
    }
    if not curves:
        return
    try:
        from optuna_de.plots import overview  # loads matplotlib

        png = io.BytesIO()
        overview(log.name, curves, unit).savefig(png, format="png", dpi=90)
    except Exception as error:  # the run's other results must still be written
        log.losses.add(f"{PICTURE}, which cannot be drawn", error)
    else:
        log.log_files(PICTURE, {PICTURE: png.getvalue()})


def _is_finite(record: Record, metric: str) -> bool:
    return math.isfinite(record.get(metric, math.nan))
