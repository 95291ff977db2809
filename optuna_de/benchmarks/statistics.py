"""Statistics for comparing optimizers by their final errors, where lower is better."""

from optuna_de.campaigns.regret import Scale, regret_ratios
from optuna_de.campaigns.statistics import (
    Complexity,
    Friedman,
    Verdict,
    cec_complexity,
    cec_scores,
    chain_test,
    describe,
    friedman,
    holm,
    rank_sum,
)

__all__ = [
    "Complexity",
    "Friedman",
    "Scale",
    "Verdict",
    "cec_complexity",
    "cec_scores",
    "chain_test",
    "describe",
    "friedman",
    "holm",
    "rank_sum",
    "regret_ratios",
]
