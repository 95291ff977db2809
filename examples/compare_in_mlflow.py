"""Compares three algorithms on two problems, one of them your own, and logs every run."""

import numpy as np

from optuna_de import IMDE, MLflowTracker
from optuna_de.benchmarks import Problem, bench, classic


def alpine(x):
    return np.abs(x * np.sin(x) + 0.1 * x).sum(axis=1)


problems = [classic("rastrigin", dim=10), Problem("alpine", alpine, [(-10, 10)] * 10, optimum=0)]
tracker = MLflowTracker(experiment="comparison")
campaign = bench(problems, [IMDE(k=2), "mide", "lshade"], max_evals=10_000, runs=5, tracker=tracker)
print(campaign)
print(f"Best ranked: {campaign.ranking().index[0]}. The report is {campaign.report}")
print(f"Start `optuna-de ui`, and see who won at:\n{tracker.link}")
