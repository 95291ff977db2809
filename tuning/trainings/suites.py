"""The tasks by suite and split. Defaults are chosen on `tune`, and `report` gives the figures."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tuning.store import RESULTS, Store
from tuning.trainings.models import MODELS
from tuning.trainings.recorded import Lcbench, Recorded
from tuning.trainings.rows import split
from tuning.trainings.task import Task


@dataclass(frozen=True)
class Suite:
    """Its tasks `load` from a name and the folder of their data."""

    name: str
    load: Callable[[str, Path], Task]
    splits: Mapping[str, Mapping[str, str]]

    def tasks(self, split: str, with_curves: bool = False) -> list[str]:
        """Their names; `with_curves` leaves out those that are fitted in one step."""
        return [
            f"{family}/{instance}"
            for family, instances in self.splits[split].items()
            for instance in instances.split()
            if not (with_curves and family in MODELS and MODELS[family].steps == 1)
        ]

    def store(self, split: str, folder: Path = RESULTS / "trainings") -> Store:
        return Store(folder / f"{self.name}.{split}.csv", digits=5)


@cache
def _trained(name: str, wheels: Path) -> Task:
    model, table = name.split("/")
    return MODELS[model](name, split(table, wheels))


REAL = Suite(
    "real",
    _trained,
    {
        "tune": {
            "adam": "segment compactiv",
            "sgd": "digits Wage",
            "wide-adam": "digits winequality-white",
            "wide-sgd": "segment",
            "layers": "splice winequality-white",
            "lightgbm-optuna": "compactiv",
            "lightgbm-flaml": "winequality-white",
            "lightgbm-autogluon": "Wage",
            "lightgbm-hpobench": "Wage",
            "forest-bayesmark": "compactiv",
            "forest-hpobench": "splice",
            "svm": "segment",
        },
        "report": {
            "adam": "nursery communities",
            "sgd": "page-blocks College",
            "wide-adam": "page-blocks College",
            "wide-sgd": "nursery",
            "layers": "page-blocks communities",
            "lightgbm-optuna": "puma32h",
            "lightgbm-flaml": "Caravan",
            "lightgbm-autogluon": "College",
            "lightgbm-hpobench": "puma32h",
            "forest-bayesmark": "puma32h",
            "forest-hpobench": "Caravan",
            "svm": "nursery",
        },
    },
)
FINALS = Suite(
    "recorded-finals",
    cache(Recorded),
    {
        "tune": {
            "lcbench": "APSFailure Australian MiniBooNE adult car christine",
            "xgboost": "australian heart w6a",
        },
        "report": {
            "lcbench": "bank-marketing connect-4 helena nomao",
            "xgboost": "german.numer skin_nonskin svmguide1",
        },
    },
)
CURVES = Suite(
    "recorded-curves",
    cache(Recorded),
    {
        "tune": {
            "taskset": "patch128_LSTM128_avg_bs64 patch32_GRU128_bs128 "
            "patch32_IRNN64_relu_avg_bs128 patch32_VRNN128_tanh_bs128",
            "arlbench": "atari_battle_zone_dqn atari_phoenix_dqn box2d_lunar_lander_dqn "
            "cc_acrobot_dqn cc_mountain_car_dqn",
        },
        "report": {
            "taskset": "patch128_LSTM128_embed128_bs64 patch32_LSTM128_bs128 "
            "patch32_VRNN64_relu_avg_bs128",
            "arlbench": "atari_double_dunk_dqn atari_this_game_dqn "
            "box2d_lunar_lander_continuous_sac cc_cartpole_ppo",
        },
    },
)
LCBENCH = Suite(
    "lcbench",
    cache(Lcbench),
    {
        "tune": {"lcbench": "168910 167190 167161 189866 7593 126029"},
        "report": {"lcbench": "126025 168868 168908 167184"},
    },
)
SUITES = {suite.name: suite for suite in (REAL, FINALS, CURVES, LCBENCH)}
