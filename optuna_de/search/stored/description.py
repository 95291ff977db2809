"""What a stored study says of its search, so that only the same search resumes it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypedDict

from optuna_de._support.identity import digest
from optuna_de.samplers.variants import sampler_name
from optuna_de.search.fits import Folds
from optuna_de.search.space import SearchSpace

_FORMAT = 2


class Description(TypedDict):
    """Its `parts` are the digests of all that a search depends on, under the user's names."""

    format: int
    parts: dict[str, str]


def parts_of(search: Any, space: SearchSpace, folds: Folds) -> dict[str, Any]:
    """What is searched, and by which search. How far it goes, and how fast, may change."""
    scoring, refit, seed = search.scoring, search.refit, search.random_state
    # A digest takes no notice of the order of a dict or a set.
    first_metric = next(iter(scoring), None) if isinstance(scoring, dict | set) else None
    return {
        "estimator": folds.estimator,
        "X": folds.X,
        "y": folds.y,
        "cv": folds.splits,
        "scoring": scoring,
        "fit's parameters": [folds.options["fit_params"], folds.options["score_params"]],
        "return_train_score": search.return_train_score,
        # A scorer that fails gives `error_score`, which cannot be told from a real score.
        "error_score": math.nan if search.error_score == "raise" else float(search.error_score),
        "param_distributions": space.signature(),
        "the guiding metric": refit if isinstance(refit, str) else first_metric,
        "algorithm": sampler_name(search.algorithm),
        "random_state": seed if isinstance(seed, Integral) else None,
        "race": bool(search.race),
    }


def describe(parts: Mapping[str, Any]) -> Description:
    return Description(format=_FORMAT, parts={name: digest(part) for name, part in parts.items()})


def differences(one: Description, other: Description) -> list[str]:
    own, others = one["parts"], other["parts"]
    return [name for name in own | others if own.get(name) != others.get(name)]
