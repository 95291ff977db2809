"""What the benchmark compares: which samplers run on which tasks, for how long and how often."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tuning.benchmark.ablations import ABLATIONS
from tuning.benchmark.awkward import SHAPES
from tuning.benchmark.conditions import CLOCK, EPOCHS, PRUNERS
from tuning.benchmark.pruned import PAIRS
from tuning.benchmark.trade_offs import group

_VARIANTS = ["impede", "mide", "empade", "de-edm", "imde-paper"]
_SHAPES = [*SHAPES, "sgd", "svm"]


@dataclass(frozen=True)
class Comparison:
    """Some samplers on one kind of task under one condition.

    Attributes:
        runs: The number of seeds of each sampler.
        budgets: Those at which it is judged. None of ours is told the budget, so one run serves.
        against: The samplers to which ratios are taken.
        parts: Families or shapes of its tasks that are judged by themselves too.
    """

    kind: str
    condition: str
    budgets: Sequence[int]
    runs: Mapping[str, int]
    against: Sequence[str] = ("tpe",)
    parts: Sequence[str] = ()

    def checkpoints(self) -> list[int]:
        """The budgets at which a run is stored, so that shorter comparisons need none."""
        alike = [c for c in COMPARISONS if (c.kind, c.condition) == (self.kind, self.condition)]
        return sorted({at for c in alike for at in c.budgets if at <= max(self.budgets)})

    def tasks(self, split: str, part: str = "") -> list[str]:
        names = group(split, self.kind)
        return [name for name in names if not part or part in re.split("[/-]", name)]


def _each(runs: int, *samplers: str) -> dict[str, int]:
    return dict.fromkeys(samplers, runs)


_BOTH, _FOUR = _each(10, "imde", "tpe"), _each(10, "imde", "tpe", "cmaes", "random")
_SWAPS = [*_VARIANTS, *ABLATIONS]
COMPARISONS = [
    Comparison("awkward", "plain", [100], _each(20, "imde", "tpe") | {"random": 5}, parts=_SHAPES),
    Comparison("pruned", "plain", [30, 60], _each(20, "imde", "tpe"), parts=PAIRS),
    Comparison("tuning", "plain", [300], _FOUR),
    Comparison("tuning", "plain", [100], _FOUR | {"gp": 3}, ["tpe", "gp"]),
    Comparison(
        "tuning",
        "plain",
        [30],
        _FOUR | {"gp": 10, "hebo": 3, "smac": 3},
        ["tpe", "gp", "hebo", "smac"],
    ),
    Comparison("tuning", "plain", [10, 20], _FOUR | {"gp": 10}, ["tpe", "gp"]),
    Comparison("bbob", "plain", [300, 1000], _each(3, "imde", "tpe", "cmaes"), ["tpe", "cmaes"]),
    Comparison("bbob", "plain", [30, 100], _FOUR),
    *(Comparison("tuning", c, [100], _BOTH) for c in ("flight8", "flight32")),
    *(Comparison("lcbench", pruner, EPOCHS, _BOTH) for pruner in PRUNERS),
    Comparison("yahpo", "clock", CLOCK, _BOTH | {"imde-cost-aware": 10}, ["tpe", "imde"]),
    Comparison("tuning", "plain", [100], _each(10, "imde", *_SWAPS), ["imde"]),
    Comparison("awkward", "plain", [100], {"imde": 20} | _each(5, *_SWAPS), ["imde"], _SHAPES),
    Comparison(
        "fronts",
        "fronts",
        [100],
        _BOTH | _each(10, "nsgaii", "random", "gp"),
        ["tpe", "gp"],
        ["formula"],
    ),
]
