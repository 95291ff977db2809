"""Tunes the algorithms themselves: a sweep of IMDE's k, and a search of DE-EDM's D_I with N."""

from optuna.distributions import FloatDistribution, IntDistribution

from optuna_de import MLflowTracker, meta_tune
from optuna_de.benchmarks import suite

problems = suite("classic", ["shifted_rastrigin", "shifted_ackley"], dim=5)
tracker = MLflowTracker(experiment="meta-tuning")
options = {"max_evals": 2000, "runs": 5, "tracker": tracker}

sweep = meta_tune("imde", problems, sweep={"k": [1, 2, 4, 8]}, **options)
print(sweep)
print(f"The table and the sensitivity plot are in {sweep.folder}")

space = {"d_i": FloatDistribution(0, 0.6), "population_size": IntDistribution(30, 250, log=True)}
print(meta_tune("de-edm", problems, search=space, n_trials=8, **options))
print(f"Start `optuna-de ui`, and see which setting won at:\n{tracker.link}")
