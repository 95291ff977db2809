"""Modern Differential Evolution for tuning models.

Names load on first use, so that a sampler does not pay for MLflow and `--help` pays for nothing.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from optuna_de._support.missing import naming_missing_packages
from optuna_de.legacy.modules import serve_moved_names

if TYPE_CHECKING:
    from optuna_de.algorithms.auto import Auto
    from optuna_de.algorithms.de import DE
    from optuna_de.algorithms.de_edm import DEEDM
    from optuna_de.algorithms.empade import EMPADE
    from optuna_de.algorithms.imde import IMDE
    from optuna_de.algorithms.impede import IMPEDE
    from optuna_de.algorithms.jade import JADE
    from optuna_de.algorithms.lshade import LSHADE
    from optuna_de.algorithms.lsrtde import LSRTDE
    from optuna_de.algorithms.mide import MIDE
    from optuna_de.algorithms.mpede import MPEDE
    from optuna_de.campaigns.meta_tuning import meta_tune
    from optuna_de.optimize.minimize import minimize
    from optuna_de.optimize.optimizer import Optimizer
    from optuna_de.optimize.result import Result
    from optuna_de.pruners.curves import CurvePruner
    from optuna_de.pruners.racing import RacingPruner
    from optuna_de.samplers.variants import (
        DEEDMSampler,
        DESampler,
        EMPADESampler,
        IMDESampler,
        IMPEDESampler,
        JADESampler,
        LSHADESampler,
        MIDESampler,
        MPEDESampler,
        VariantSampler,
    )
    from optuna_de.search.search_cv import DESearchCV
    from optuna_de.tracking.autolog import autolog
    from optuna_de.tracking.read import tracked_studies
    from optuna_de.tracking.tracker import MLflowTracker, log_study
    from optuna_de.verdict.confirmation import confirm
    from optuna_de.verdict.stopping import StopOnConvergence
    from optuna_de.verdict.summary import summarize

__version__ = "0.4.0"

serve_moved_names()

__all__ = [
    "DE",
    "DEEDM",
    "EMPADE",
    "IMDE",
    "IMPEDE",
    "JADE",
    "LSHADE",
    "LSRTDE",
    "MIDE",
    "MPEDE",
    "Auto",
    "CurvePruner",
    "DEEDMSampler",
    "DESampler",
    "DESearchCV",
    "EMPADESampler",
    "IMDESampler",
    "IMPEDESampler",
    "JADESampler",
    "LSHADESampler",
    "MIDESampler",
    "MLflowTracker",
    "MPEDESampler",
    "Optimizer",
    "RacingPruner",
    "Result",
    "StopOnConvergence",
    "VariantSampler",
    "autolog",
    "confirm",
    "log_study",
    "meta_tune",
    "minimize",
    "summarize",
    "tracked_studies",
]

# Every other name is a sampler or an algorithm.
_MODULES = {
    "CurvePruner": "pruners.curves",
    "DESearchCV": "search.search_cv",
    "MLflowTracker": "tracking.tracker",
    "Optimizer": "optimize.optimizer",
    "RacingPruner": "pruners.racing",
    "Result": "optimize.result",
    "StopOnConvergence": "verdict.stopping",
    "autolog": "tracking.autolog",
    "confirm": "verdict.confirmation",
    "log_study": "tracking.tracker",
    "meta_tune": "campaigns.meta_tuning",
    "minimize": "optimize.minimize",
    "summarize": "verdict.summary",
    "tracked_studies": "tracking.read",
}

if not TYPE_CHECKING:  # so that type checkers still catch a misspelt import

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        default = "samplers.variants" if name.endswith("Sampler") else "algorithms.registry"
        with naming_missing_packages(name):
            return getattr(import_module(f"{__name__}.{_MODULES.get(name, default)}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
