"""Benchmark problems, campaigns that compare algorithms on them, and meta-tuning."""

import sys

from optuna_de.benchmarks import statistics as statistics
from optuna_de.campaigns.bench import bench
from optuna_de.campaigns.campaign import Campaign
from optuna_de.campaigns.job import RunResult
from optuna_de.campaigns.meta_tuning import MetaTuning, meta_tune
from optuna_de.problems.classic_suite import classic
from optuna_de.problems.engineering_suite import engineering
from optuna_de.problems.external_suites import bbob, cec2014, cec2017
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
    "bench",
    "cec2014",
    "cec2017",
    "classic",
    "engineering",
    "meta_tune",
    "suite",
]

# The modules that pickles of version 0.1 name for these classes and the suites' functions.
for _old, _new in {
    "campaign": "campaigns.campaign",
    "classic_functions": "problems.classic_functions",
    "classic_suite": "problems.classic_suite",
    "engineering_suite": "problems.engineering_suite",
    "external_suites": "problems.external_suites",
    "meta_tuning": "campaigns.meta_tuning",
    "problem": "problems.problem",
    "runs": "campaigns.job",
}.items():
    sys.modules[f"{__name__}.{_old}"] = sys.modules[f"optuna_de.{_new}"]
