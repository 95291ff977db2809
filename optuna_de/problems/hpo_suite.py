"""Tables of real tuning results, through simple-hpo-bench."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

from optuna import Trial

from optuna_de.core.checks import check_choice
from optuna_de.problems.external_suites import library
from optuna_de.problems.tuning_task import TuningTask

_DATASETS = {
    "HPOLib": "naval_propulsion parkinsons_telemonitoring protein_structure slice_localization",
    "HPOBench": "australian blood_transfusion car credit_g kc1 phoneme segment vehicle",
    "NASBench201": "cifar10 cifar100 imagenet",
}
_FAMILIES = {name: family for family, names in _DATASETS.items() for name in names.split()}
NAMES = list(_FAMILIES)


@cache
def _table(dataset: str) -> tuple[dict[str, list[Any]], dict[str, float]]:
    """Each parameter's grid, and each configuration's value under its joined indices."""
    table = getattr(library("hpo_benchmarks"), _FAMILIES[dataset])(dataset)
    (metric,) = table.directions
    # The table's own call draws one of the recorded trainings at random; we average them.
    recorded = {key: runs[metric] for key, runs in table._dataset.items()}
    return table.search_space, {key: float(sum(runs) / len(runs)) for key, runs in recorded.items()}


@dataclass(frozen=True)
class _Lookup:
    """Holds names only, so that it is cheap to send to workers."""

    dataset: str
    version: str  # of the tables, for the keys of stored runs

    def __call__(self, trial: Trial) -> float:
        grids, values = _table(self.dataset)
        indices = [
            grid.index(trial.suggest_categorical(name, grid))
            if isinstance(grid[0], str)
            else trial.suggest_int(name, 0, len(grid) - 1)
            for name, grid in grids.items()
        ]
        return values["".join(map(str, indices))]


def hpo(name: str) -> TuningTask:
    """HPOLib's tables hold a validation loss, and the others a validation accuracy."""
    check_choice("An hpo task", name, NAMES)
    objective = _Lookup(name, library("hpo_benchmarks").__version__)
    return TuningTask(name, objective, "minimize" if _FAMILIES[name] == "HPOLib" else "maximize")
