"""A study's verdict, as its run's description and a picture of the importances."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from mlflow.entities import RunTag

from optuna_de.tracking.entities import DESCRIPTION_TAG, LONGEST_TAG, storable
from optuna_de.tracking.mlflow_versions import without_sklearn_autolog
from optuna_de.tracking.picture import log_figure
from optuna_de.tracking.writer import RunWriter
from optuna_de.verdict.summary import NoUsableTrial, Summary

_OURS_TAG = "optuna_de.description"  # the digest of the last one that we wrote


def log_report(writer: RunWriter, summarize: Callable[[], Summary]) -> None:
    shares: dict[str, float] = {}
    try:
        with without_sklearn_autolog():  # it would log the forest behind the importances
            report = str(found := summarize())
        with suppress(ImportError):  # the report names the package
            shares = {storable(name): share for name, share in found.importances.items()}
    except NoUsableTrial as refusal:
        report = str(refusal)
    except Exception as error:  # the run's other results must still be written
        writer.drop("the description, as the study cannot be summarized", error)
        return
    # In a block of code, a parameter's name or value is no Markdown.
    text = f"```text\n{storable(report)[: LONGEST_TAG - 20]}\n```"
    writer.submit("the description", partial(_describe, writer, text), key="description")
    if len(shares) > 1:
        log_figure(
            writer, "importances.png", lambda plots: plots.tracked.importances(writer.name, shares)
        )


def _describe(writer: RunWriter, text: str, run_id: str) -> None:
    """A description that the user has written or edited stays."""
    with writer.destination.store.lock(writer.identity.key):
        tags = writer.client.get_run(run_id).data.tags
        if not (old := tags.get(DESCRIPTION_TAG)) or tags.get(_OURS_TAG) == _digest(old):
            new = [RunTag(DESCRIPTION_TAG, text), RunTag(_OURS_TAG, _digest(text))]
            writer.client.log_batch(run_id, tags=new, synchronous=True)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
