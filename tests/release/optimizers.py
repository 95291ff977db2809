"""Optimizers that a release pickles when they are halfway through."""

from optuna_de import DE, LSRTDE, MIDE, Optimizer

CASES = {
    "plain": {"algorithm": DE(population_size=10)},
    "mide": {"algorithm": MIDE(population_size=20), "integrality": [True, False]},
    "screened": {"algorithm": DE(population_size=10), "screening": True},
    "checkpointed": {"algorithm": DE(population_size=10), "checkpoint": "optimizer.npz"},
    "auto": {"algorithm": "auto"},
    "mixed": {"algorithm": "auto", "integrality": [True, False]},
    "lsrtde": {"algorithm": LSRTDE(population_size=10)},
}


def make(case):
    return Optimizer([(-5, 5)] * 2, max_evals=80, seed=0, **CASES[case])


def advanced(optimizer, generations=100):
    for _ in range(generations):
        if not optimizer.done:
            optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
    return optimizer


def polishing(optimizer):
    """Only the polish asks for a single point."""
    while len(optimizer.ask()) > 1:
        advanced(optimizer, 1)
    return optimizer
