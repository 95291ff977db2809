"""The yardstick's tables, picture and MLflow runs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import hash as digest
from matplotlib.figure import Figure

from optuna_de import MLflowTracker
from tuning.yardstick.ablations import ABLATIONS
from tuning.yardstick.awkward import SHAPES
from tuning.yardstick.measure import geometric_mean, log_losses, log_ratios, losses, stored
from tuning.yardstick.store import RESULTS
from tuning.yardstick.studies import EPOCHS, PRUNERS, TRIALS
from tuning.yardstick.tasks import GROUPS

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "regret.png"
CURVES = {"imde": "IMDESampler", "tpe": "TPE", "gp": "GP", "cmaes": "CMA-ES", "random": "random"}
_VARIANTS = ["impede", "mide", "empade", "de-edm", *ABLATIONS, "imde-paper"]
_SHAPES = [*SHAPES, "sgd", "svm"]
# tasks, budget, then the runs of the sampler and of its peer
COMPARISONS = [
    *(
        (tasks, trials, f"{sampler}.plain", "tpe.plain")
        for tasks in ("tuning", "bbob", "bbob without f5", "sklearn", "awkward")
        for trials in (30, 100, 300, 1000)
        for sampler in ("imde", "gp", "hebo", "smac", "cmaes", "random")
    ),
    *((f"awkward {shape}", 100, "imde.plain", "tpe.plain") for shape in _SHAPES),
    *((tasks, 1000, "imde.plain", "cmaes.plain") for tasks in ("bbob", "bbob without f5")),
    *(
        (tasks, trials, "imde.plain", f"{peer}.plain")
        for tasks in ("tuning", "sklearn")
        for trials in (30, 100)
        for peer in ("gp", "hebo", "smac")
    ),
    *(("tuning", 100, f"imde.{c}", f"tpe.{c}") for c in ("flight8", "flight32", "noisy")),
    *(("tuning", 100, f"imde.{c}", "tpe.plain") for c in ("flight8", "flight32")),
    *(("lcbench", epochs, f"imde.{p}", f"tpe.{p}") for p in PRUNERS for epochs in EPOCHS),
    *(
        (tasks, 100, f"{name}.plain", "tpe.plain")
        for tasks in ("tuning", "awkward", "bbob without f5")
        for name in _VARIANTS
    ),
]


def _tasks(split: str, kind: str) -> list[str]:
    group, _, detail = kind.partition(" ")
    tasks = GROUPS.get(f"{split}-{group}", [])
    if detail == "without f5":  # the linear slope, where an exact hit gives an extreme ratio
        return [task for task in tasks if not task.startswith("bbob/5-")]
    return [task for task in tasks if not detail or f"/{detail}-" in task]


def ratios(split: str) -> pd.DataFrame:
    """Every comparison whose runs are all there."""
    rows = []
    for kind, budget, runs, peer in COMPARISONS:
        if not (tasks := _tasks(split, kind)):
            continue
        try:
            logs = log_ratios(runs, peer, tasks, budget)
        except LookupError:
            continue
        rows.append(
            {"tasks": kind, "budget": budget, "runs": runs, "against": peer}
            | dict(zip(("ratio", "low", "high"), geometric_mean(logs), strict=True))
            | {"ahead": int((logs[:, 0] < 0).sum()), "behind": int((logs[:, 0] > 0).sum())}
            | {"seeds": min(len(losses(runs, task, budget)) for task in tasks)}
        )
    return pd.DataFrame(rows)


def held_out_scores() -> pd.DataFrame:
    rows = []
    for task in GROUPS["report-sklearn"]:
        for sampler in CURVES:
            if scores := stored(f"{sampler}.plain")[task].get("test"):
                error = np.std(scores, ddof=1) / np.sqrt(len(scores))
                rows.append(
                    {"task": task, "sampler": sampler, "test": np.mean(scores), "se": error}
                )
    return pd.DataFrame(rows)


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
    labels = {"tuning": ("Tuning tasks", "regret + 0.001"), "bbob": ("BBOB", "median error")}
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


def _log(split: str, table: pd.DataFrame, curves: dict[str, dict[str, Any]]) -> None:
    tracker = MLflowTracker("yardstick")
    with tracker.open_family(f"yardstick {split}", digest(table), {"split": split}) as family:
        for (kind, runs, against), rows in table.groupby(["tasks", "runs", "against"]):
            sampler, condition = runs.split(".")
            points = curves.get(kind, {}).get(sampler, {}) if condition == "plain" else {}
            family.log_child(
                f"{sampler} {condition} on {kind} against {against}",
                {"sampler": sampler, "condition": condition, "tasks": kind, "against": against},
                {f"ratio_at_{row.budget}": row.ratio for row in rows.itertuples()},
                [{"nfev": trials, "loss": loss} for trials, (loss, _, _) in points.items()],
            )
        family.log_folder(RESULTS)


def publish(split: str, track: bool) -> None:
    table = ratios(split)
    curves = {
        kind: {s: curve(s, _tasks(split, kind)) for s in CURVES} for kind in ("tuning", "bbob")
    }
    print(table.to_string(index=False, float_format="{:.3g}".format))
    if split == "report":
        print(held_out_scores().to_string(index=False, float_format="{:.4f}".format))
        PICTURE.parent.mkdir(exist_ok=True)
        draw(curves).savefig(PICTURE, dpi=100)
    if track:
        _log(split, table, curves)
