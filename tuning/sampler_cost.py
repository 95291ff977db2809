"""Time per trial beside the peers, and the cost of resuming. Run it on an idle machine.

python -m tuning.sampler_cost [peers] [flat] [fronts] [resume]
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import optuna
from optuna.samplers import BaseSampler, GPSampler, RandomSampler, TPESampler

from optuna_de import IMDESampler
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.study.metadata import KEY, TrialMetadata


def rastrigin(trial: optuna.Trial) -> float:
    x = np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(10)]) - 1
    return float((x * x + 10 * (1 - np.cos(2 * np.pi * x))).sum())


def distances(trial: optuna.Trial, count: int) -> list[float]:
    """To `count` places. All that lies between them is on the front, which so keeps growing."""
    x = np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(10)])
    return [float(square) for square in ((x - 4 * np.eye(count, 10) + 1) ** 2).sum(axis=1)]


def milliseconds(study: optuna.Study, trials: int) -> float:
    count, started = len(study.directions), time.perf_counter()
    study.optimize(rastrigin if count == 1 else partial(distances, count=count), trials)
    return (time.perf_counter() - started) / trials * 1000


def _fresh(sampler: BaseSampler, trials: int) -> float:
    return milliseconds(optuna.create_study(sampler=sampler), trials)


def _beside(peer: Callable[..., BaseSampler], trials: int, objectives: int = 1) -> str:
    """Over three seeds. The two studies take turns, so a machine's slow spells hit both alike."""
    costs = []
    for seed in range(3):
        studies = [
            optuna.create_study(sampler=kind(seed=seed), directions=["minimize"] * objectives)
            for kind in (IMDESampler, peer)
        ]
        costs += [[milliseconds(study, 20) for study in studies] for _ in range(trials // 20)]
    ours, theirs = np.mean(costs, axis=0)
    return f"{trials} trials: {ours:.2f} ms, {peer.__name__} {theirs:.1f} ms, {ours / theirs:.3f}"


def peers() -> None:
    print(f"Optuna alone (RandomSampler): {_fresh(RandomSampler(seed=0), 1000):.2f} ms")
    for peer, trials in ((TPESampler, 1000), (GPSampler, 100)):
        _fresh(peer(seed=0), 12)  # imports and first calls
        print(_beside(peer, trials))


def flat() -> None:
    for preset in ("tuning", "paper"):
        study = optuna.create_study(sampler=IMDESampler(seed=0, preset=preset))
        costs = [milliseconds(study, trials) for trials in [1000] * 11]
        print(f"{preset}, ms per trial in each 1,000:", *(f"{cost:.2f}" for cost in costs))


def fronts() -> None:
    for count in (2, 3, 6):
        print(f"{count} objectives,", _beside(TPESampler, 300, count))
        study = optuna.create_study(sampler=IMDESampler(seed=0), directions=["minimize"] * count)
        costs = [milliseconds(study, 1000) for _ in range(5)]
        print("  ms per trial in each 1,000:", *(f"{cost:.1f}" for cost in costs))


def resume(count: int = 50_000) -> None:
    """The trials are random, but marked as bred, so that every generation is replayed."""
    space = {f"x{i}": optuna.distributions.FloatDistribution(-5, 5) for i in range(10)}
    study = optuna.create_study()
    for number, genes in enumerate(np.random.default_rng(0).random((count, 10))):
        metadata = TrialMetadata(
            number, 1, 0, dict(zip(space, genes.tolist(), strict=True)), 0.5, 0.5
        )
        trial = optuna.create_trial(
            params=dict(zip(space, (genes * 10 - 5).tolist(), strict=True)),
            distributions=space,
            value=float(genes.sum()),
            system_attrs={KEY: metadata.to_json()},
        )
        study.add_trial(trial)
    for preset in ("tuning", "paper"):
        seconds = {}
        for name, kind in SAMPLERS.items():
            study.sampler = kind(seed=0, preset=preset)
            seconds[name] = round(milliseconds(study, 1) / 1000, 2)
        print(f"Seconds to resume {count} trials, {preset}: {seconds}")


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    for part in sys.argv[1:] or ["peers", "flat", "fronts", "resume"]:
        {"peers": peers, "flat": flat, "fronts": fronts, "resume": resume}[part]()
