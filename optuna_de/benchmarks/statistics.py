"""Statistics for comparing optimizers by their final errors, where lower is better."""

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
    "Verdict",
    "cec_complexity",
    "cec_scores",
    "chain_test",
    "describe",
    "friedman",
    "holm",
    "rank_sum",
]
