"""Under the release, `python optimizers.py FILE` pickles optimizers that are halfway through."""

import pickle
import sys
from pathlib import Path

from optuna_de import DE, MIDE, Optimizer

CASES = {
    "plain": {"algorithm": DE(population_size=10)},
    "mide": {"algorithm": MIDE(population_size=20), "integrality": [True, False]},
    "screened": {"algorithm": DE(population_size=10), "screening": True},
    "checkpointed": {"algorithm": DE(population_size=10), "checkpoint": "optimizer.npz"},
}


def make(case):
    return Optimizer([(-5, 5)] * 2, max_evals=80, seed=0, **CASES[case])


def advanced(optimizer, generations=100):
    for _ in range(generations):
        if not optimizer.done:
            optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
    return optimizer


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps({case: advanced(make(case), 2) for case in CASES}))
