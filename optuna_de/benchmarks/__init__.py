"""Benchmark problems, campaigns that compare algorithms on them, and meta-tuning."""

from optuna_de.benchmarks import statistics as statistics
from optuna_de.campaigns.bench import bench
from optuna_de.campaigns.campaign import Campaign
from optuna_de.campaigns.job import RunResult
from optuna_de.campaigns.meta_tuning import MetaTuning, meta_tune
from optuna_de.problems.classic_suite import classic
from optuna_de.problems.engineering_suite import engineering
from optuna_de.problems.external_suites import bbob, bbob_mixed, cec2014, cec2017
from optuna_de.problems.problem import Problem
from optuna_de.problems.suites import suite
from optuna_de.problems.tuning_task import TuningTask

__all__ = [
    "Campaign",
    "MetaTuning",
    "Problem",
    "RunResult",
    "TuningTask",
    "bbob",
    "bbob_mixed",
    "bench",
    "cec2014",
    "cec2017",
    "classic",
    "engineering",
    "meta_tune",
    "suite",
]
