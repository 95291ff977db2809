"""The comparisons that the docs publish, from the stored figures."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tuning.yardstick.ablations import ABLATIONS
from tuning.yardstick.awkward import SHAPES
from tuning.yardstick.conditions import CLOCK, EPOCHS, PRUNERS, TRIALS
from tuning.yardstick.measure import geometric_mean, log_losses, log_ratios, losses
from tuning.yardstick.trade_offs import group

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "regret.png"
CURVES = {"imde": "IMDESampler", "tpe": "TPE", "gp": "GP", "cmaes": "CMA-ES", "random": "random"}
_VARIANTS = ["impede", "mide", "empade", "de-edm", *ABLATIONS, "imde-paper"]
_SHAPES = [*SHAPES, "sgd", "svm"]
# tasks, budget, then the runs of the sampler and of its peer
COMPARISONS = [
    *(
        (tasks, trials, f"{sampler}.plain", "tpe.plain")
        for tasks in ("tuning", "bbob", "bbob without f5", "awkward")
        for trials in (30, 100, 300, 1000)
        for sampler in ("imde", "gp", "hebo", "smac", "cmaes", "random")
    ),
    *((f"awkward {shape}", 100, "imde.plain", "tpe.plain") for shape in _SHAPES),
    *((tasks, 1000, "imde.plain", "cmaes.plain") for tasks in ("bbob", "bbob without f5")),
    *(
        ("tuning", trials, "imde.plain", f"{peer}.plain")
        for trials in (30, 100)
        for peer in ("gp", "hebo", "smac")
    ),
    *(("tuning", 100, f"imde.{c}", f"tpe.{c}") for c in ("flight8", "flight32", "noisy")),
    *(("tuning", 100, f"imde.{c}", "tpe.plain") for c in ("flight8", "flight32")),
    *(("lcbench", epochs, f"imde.{p}", f"tpe.{p}") for p in PRUNERS for epochs in EPOCHS),
    *(("yahpo", t, "imde-cost-aware.clock", f"{p}.clock") for p in ("imde", "tpe") for t in CLOCK),
    *(
        (tasks, trials, f"{sampler}.fronts", "tpe.fronts")
        for tasks in ("fronts", "fronts formula")
        for trials in (100, 1000)
        for sampler in ("imde", "gp", "nsgaii", "random")
    ),
    *(("fronts", n, "imde.fronts", f"{p}.fronts") for p in ("gp", "nsgaii") for n in (100, 1000)),
    *(("fronts", 100, f"{name}.fronts", "tpe.fronts") for name in _VARIANTS),
    *(
        (tasks, 100, f"{name}.plain", "imde.plain")
        for tasks in ("tuning", "awkward", "bbob without f5")
        for name in _VARIANTS
    ),
]


def _tasks(split: str, kind: str) -> list[str]:
    kind, _, detail = kind.partition(" ")
    tasks = group(split, kind)
    if detail == "without f5":  # the linear slope, where an exact hit gives an extreme ratio
        return [task for task in tasks if not task.startswith("bbob/5-")]
    return [task for task in tasks if not detail or detail in re.split("[/-]", task)]


def ratios(split: str) -> pd.DataFrame:
    """Every comparison whose runs are all there."""
    rows = []
    for kind, budget, runs, peer in COMPARISONS:
        tasks = _tasks(split, kind)
        try:
            logs = log_ratios(runs, peer, tasks, budget)
        except LookupError:
            continue
        rows.append(
            {"tasks": kind, "budget": budget, "runs": runs, "against": peer}
            | dict(zip(("ratio", "low", "high"), geometric_mean(logs), strict=True))
            | {"ahead": int((logs[:, 0] < 0).sum()), "behind": int((logs[:, 0] > 0).sum())}
            | {"worst": np.exp(logs[:, 0].max())}
            | {"seeds": min(len(losses(runs, task, budget)) for task in tasks)}
        )
    return pd.DataFrame(rows)


def regrets(split: str) -> pd.DataFrame:
    """By epochs spent on lcbench, under each pruner."""
    rows, tasks = {}, _tasks(split, "lcbench")
    for runs in (f"{sampler}.{pruner}" for pruner in PRUNERS for sampler in ("imde", "tpe")):
        with suppress(LookupError):
            rows[runs] = {n: geometric_mean(log_losses(runs, tasks, n))[0] for n in EPOCHS}
    return pd.DataFrame(rows).T


def curve(sampler: str, tasks: list[str]) -> dict[int, tuple[float, float, float]]:
    """The geometric mean loss and its interval, at each budget that all the tasks have."""
    points = {}
    for trials in TRIALS:
        try:
            points[trials] = geometric_mean(log_losses(f"{sampler}.plain", tasks, trials))
        except LookupError:
            break
    return points


def draw(curves: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure((10, 3.8), layout="constrained")
    labels = {
        "tuning": ("Tuning tasks", "regret + 0.001"),
        "bbob": ("BBOB without its linear slope", "median error"),
    }
    for axes, (kind, by_sampler) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        for index, (sampler, points) in enumerate(by_sampler.items()):
            if points:
                mean, low, high = np.transpose(list(points.values()))
                axes.plot(list(points), mean, color=f"C{index}", label=CURVES[sampler])
                axes.fill_between(
                    list(points), low, high, color=f"C{index}", alpha=0.2, linewidth=0
                )
        title, loss = labels[kind]
        axes.set(
            title=title,
            xlabel="trials",
            ylabel=f"{loss}, geometric mean",
            xscale="log",
            yscale="log",
        )
        ticks = [10, 30, 100, 300, 1000][: 4 + (kind == "bbob")]
        axes.set_xticks(ticks, map(str, ticks))
        axes.grid(alpha=0.25)
        axes.legend(frameon=False)
    return figure


def publish(split: str) -> None:
    print(ratios(split).to_string(index=False, float_format="{:.3g}".format))
    print(regrets(split).to_string(float_format="{:.3g}".format))
    if split == "report":
        kinds = {"tuning": _tasks(split, "tuning"), "bbob": _tasks(split, "bbob without f5")}
        curves = {kind: {s: curve(s, tasks) for s in CURVES} for kind, tasks in kinds.items()}
        draw(curves).savefig(PICTURE, dpi=100)
