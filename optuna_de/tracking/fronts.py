"""What a study with several objectives ends with: its front, as a table and a picture."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de.core.arrays import Floats
from optuna_de.core.fronts import joined_front
from optuna_de.screening.divergence import diverged, typical_of
from optuna_de.study.outcomes import outcome
from optuna_de.tracking.picture import log_figure
from optuna_de.tracking.trials import log_tables
from optuna_de.tracking.writer import RunWriter


def log_front(
    writer: RunWriter, study: Study, trials: Sequence[FrozenTrial], signs: Floats
) -> None:
    """Logs the table of all the `trials` too, since one tag lists a run's tables."""
    results = [trial for trial in trials if outcome(trial).is_feasible]
    values = np.reshape([trial.values for trial in results], (len(results), len(signs)))
    rows = joined_front(signs * values, np.arange(0), np.arange(len(values)))
    rows = rows[values[rows, 0].argsort(kind="stable")]
    log_tables(writer, {"trials.json": trials, "front.json": [results[row] for row in rows]})
    if results:
        names = study.metric_names or [f"value_{axis}" for axis in range(len(signs))]
        labels = [f"{n} ({d.name.lower()})" for n, d in zip(names, study.directions, strict=True)]
        # A penalty that is returned at once lies on the front, and would squeeze it into a line.
        losses = signs * values.clip(-1e300, 1e300)
        is_shown = ~diverged(losses, typical_of(losses))
        shown = rows[is_shown[rows]] if is_shown[rows].any() else rows
        log_figure(
            writer, "front.png", lambda plots: plots.front(writer.name, values, shown, labels)
        )
