"""Searches that earlier releases pickled or stored."""

from __future__ import annotations

import math
import re
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from optuna.trial import FrozenTrial

from optuna_de.legacy.digests import digest_0_3

# The arguments that a search pickled by 0.1 or 0.2 may lack.
_LATER_ARGUMENTS = {
    **dict.fromkeys(["race", "cost_aware", "stop_on_convergence", "warm_start"], False),
    **dict.fromkeys(["prior", "storage"]),
}
_PICKLED_BEFORE_VERSIONS: dict[str, Any] = {
    "version": 1,
    "is_clone": False,
    "memory": {"kind": None, "searches": {}},
    "untuned": ({}, []),
    "is_interrupted": False,
}
# 0.1 and 0.2 named a study by a hash of bytecode and pickles, which cannot be computed again.
_HASHED_NAME = re.compile(r"(.+)-(?:[0-9a-f]{12}|[0-9a-f]{16})")
_SAMPLERS = {
    name: f"{name.replace('-', '').upper()}Sampler"
    for name in ("imde", "impede", "mide", "empade", "de-edm", "de", "jade", "lshade", "mpede")
}
_SMALLEST_DRAWN_SEED = 2**16  # all but one in 30,000 unseeded searches drew a larger one


def unpickled_search(
    attributes: dict[str, Any], data: dict[str, Any] | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A `DESearchCV`'s attributes and private data, in version 2."""
    data = data or _PICKLED_BEFORE_VERSIONS
    if data["version"] == 1:
        # It did not keep the sizes of its splits, which are known only for plain folds.
        cv, folds = attributes["cv"], attributes.get("n_splits_", 0)
        is_plain = isinstance(cv, int | None) or type(cv).__name__.endswith("KFold")
        is_known = is_plain and folds > 1 and not hasattr(cv, "n_repeats")
        data = data | {
            "kind": data["memory"]["kind"],
            "earlier": data["memory"]["searches"],
            "test_ratio": 1 / (folds - 1) if is_known else math.nan,
        }
    return _LATER_ARGUMENTS | attributes, data


def stored_digests(
    descriptions: Mapping[str, Any], parts: Mapping[str, Any], digests: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """The digests in each study's description, as format 2 has them. Format 1 has those of 0.3.

    A digest cannot be converted, only recognised as that of one of the present search's `parts`.
    It then becomes that part's entry in `digests`.
    """
    has_old = any(each["format"] == 1 for each in descriptions.values())
    known = {(key, digest_0_3(part)): digests[key] for key, part in parts.items() if has_old}
    return {
        name: {
            key: known.get((key, stored), stored) if each["format"] == 1 else stored
            for key, stored in each["parts"].items()
        }
        for name, each in descriptions.items()
    }


def undescribed_studies(
    names: Iterable[str],
    load: Callable[[str], Sequence[FrozenTrial]],
    title: str,
    parts: Mapping[str, Any],
    distributions: Callable[[Mapping[str, Any]], Mapping[str, Any]],
    folds: int,
) -> list[str]:
    """Those studies of 0.1 and 0.2 whose trials agree with all that a search's `parts` say.

    Args:
        distributions: Gives those that the search would ask of a trial with such parameters.
    """

    def agrees(trials: Sequence[FrozenTrial]) -> bool:
        return (
            any(trial.value is not None or _fits_of(trial) for trial in trials)
            and all(_is_in(trial, distributions(trial.params)) for trial in trials)
            and all(_has_folds(trial, folds, parts.get("the guiding metric")) for trial in trials)
            and ("algorithm" not in parts or _was_sampled_alike(trials, parts))
        )

    titled = (n for n in names if (found := _HASHED_NAME.fullmatch(n)) and found[1] == title)
    return [name for name in titled if agrees(load(name))]


def _fits_of(trial: FrozenTrial) -> dict[str, Any]:
    """0.1 kept only a trial's mean."""
    return dict(trial.user_attrs.get("optuna_de.fits", {}).get("fits", {}))


def _was_stopped(trial: FrozenTrial) -> bool:
    return "stopped_after" in trial.user_attrs


def _is_in(trial: FrozenTrial, asked: Mapping[str, Any]) -> bool:
    """A trial that was killed before its first fit may lack some parameters."""
    is_scored = trial.value is not None or bool(trial.user_attrs)
    is_part = all(asked.get(name) == kind for name, kind in trial.distributions.items())
    return is_part and (not is_scored or asked.keys() <= trial.params.keys())


def _has_folds(trial: FrozenTrial, folds: int, metric: str | None) -> bool:
    """Whether it had so many folds, and this metric guided it."""
    fits = _fits_of(trial)
    if any(int(fold) >= folds for fold in fits):
        return False
    if not fits or trial.value is None or _was_stopped(trial):
        return True
    scores = (fit["test_scores"] for fit in fits.values())
    guiding = [s.get(metric, next(iter(s.values()))) if isinstance(s, dict) else s for s in scores]
    return len(fits) == folds and math.isclose(statistics.fmean(guiding), trial.value)


def _was_sampled_alike(trials: Sequence[FrozenTrial], parts: Mapping[str, Any]) -> bool:
    has_stopped = any(map(_was_stopped, trials))
    began_with_own = "fixed_params" in trials[0].system_attrs  # as races and cost-aware ones do
    if has_stopped > parts["race"] or parts["race"] > (has_stopped or began_with_own):
        return False
    plans = (trial.system_attrs.get("optuna_de", {}).get("plan") for trial in trials)
    plan, algorithm = next(filter(None, plans), None), parts["algorithm"]
    if not plan:  # another library's sampler, or too few trials for ours to have been asked
        return len(trials) == 1 or algorithm not in (*_SAMPLERS, *_SAMPLERS.values())
    if algorithm != plan["algorithm"]:  # a sampler object may have a seed of its own
        return bool(algorithm == _SAMPLERS.get(plan["algorithm"]))
    seed = parts["random_state"]
    return bool(plan["seed"] >= _SMALLEST_DRAWN_SEED if seed is None else plan["seed"] == seed)
