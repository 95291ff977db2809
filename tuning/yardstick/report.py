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
from tuning.yardstick.measure import geometric_mean, log_losses, runs_by_task
from tuning.yardstick.runs import RESULTS
from tuning.yardstick.tasks import GROUPS

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "regret.png"
CURVES = {"imde": "IMDESampler", "tpe": "TPE", "gp": "GP", "cmaes": "CMA-ES", "random": "random"}
_VARIANTS = ["impede", "mide", "empade", "de-edm", *ABLATIONS, "imde-paper"]
# tasks, trials, then the sampler and the peer, each with its condition
COMPARISONS = [
    *(
        (tasks, trials, sampler, "plain", "tpe", "plain")
        for tasks, budgets in (
            ("tuning", ()),
            ("bbob", (1000,)),
            ("bbob without f5", (1000,)),
            ("sklearn", ()),
        )
        for trials in (30, 100, 300, *budgets)
        for sampler in ("imde", "gp", "cmaes", "random")
    ),
    *((tasks, 1000, "imde", "plain", "cmaes", "plain") for tasks in ("bbob", "bbob without f5")),
    *(
        (tasks, n, "imde", "plain", "gp", "plain")
        for tasks in ("tuning", "sklearn")
        for n in (30, 100)
    ),
    *(("tuning", 100, "imde", c, "tpe", c) for c in ("flight8", "flight32", "noisy")),
    *(("tuning", 100, "imde", c, "tpe", "plain") for c in ("flight8", "flight32")),
    ("lcbench", 100, "imde", "pruned", "tpe", "pruned"),
    *(
        (tasks, 100, name, "plain", "tpe", "plain")
        for tasks in ("tuning", "bbob")
        for name in _VARIANTS
    ),
]


def _tasks(split: str, kind: str) -> list[str]:
    tasks = GROUPS.get(f"{split}-{kind.split()[0]}", [])
    # The linear slope has its optimum in a corner, and an exact hit gives an extreme ratio.
    return [task for task in tasks if not ("without f5" in kind and task.startswith("bbob/5-"))]


def ratios(split: str) -> pd.DataFrame:
    """Every comparison whose runs are all there."""
    rows = []
    for kind, trials, sampler, condition, peer, peer_condition in COMPARISONS:
        if not (tasks := _tasks(split, kind)):
            continue
        try:
            logs = log_losses(sampler, condition, tasks, trials, seed=0)
            logs -= log_losses(peer, peer_condition, tasks, trials, seed=1)
        except LookupError:
            continue
        runs = runs_by_task(sampler, condition)
        rows.append(
            {"tasks": kind, "trials": trials, "sampler": sampler, "condition": condition}
            | {"against": f"{peer} {peer_condition}"}
            | dict(zip(("ratio", "low", "high"), geometric_mean(logs), strict=True))
            | {"ahead": int((logs[:, 0] < 0).sum()), "behind": int((logs[:, 0] > 0).sum())}
            | {"seeds": min(sum(run.trials >= trials for run in runs[task]) for task in tasks)}
        )
    return pd.DataFrame(rows)


def held_out_scores() -> pd.DataFrame:
    rows = []
    for task in GROUPS["report-sklearn"]:
        for sampler in CURVES:
            if scores := [run.test_score for run in runs_by_task(sampler).get(task, ())]:
                error = np.std(scores, ddof=1) / np.sqrt(len(scores))
                rows.append(
                    {"task": task, "sampler": sampler, "test": np.mean(scores), "se": error}
                )
    return pd.DataFrame(rows)


def curve(sampler: str, tasks: list[str]) -> dict[int, tuple[float, float, float]]:
    """The geometric mean loss and its interval, at each budget that all the tasks have."""
    points = {}
    for trials in (5, 10, 15, 20, 30, 45, 70, 100, 150, 200, 300, 500, 700, 1000):
        try:
            points[trials] = geometric_mean(log_losses(sampler, "plain", tasks, trials, seed=0))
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
        for (kind, sampler, condition, against), rows in table.groupby(
            ["tasks", "sampler", "condition", "against"]
        ):
            points = curves.get(kind, {}).get(sampler, {}) if condition == "plain" else {}
            family.log_child(
                f"{sampler} {condition} on {kind} against {against}",
                {"sampler": sampler, "condition": condition, "tasks": kind, "against": against},
                {f"ratio_at_{row.trials}": row.ratio for row in rows.itertuples()},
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
