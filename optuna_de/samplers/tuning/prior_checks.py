"""Names the guesses and sources that do not match what a study asks for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution

from optuna_de.samplers.tuning.priors import Guess, Priors, Source
from optuna_de.study.space import is_number, nearest_values

_LIKENESS = 0.75  # of two names, from which one is taken for a misspelling of the other


def faults_of(
    priors: Priors, asked: Mapping[str, BaseDistribution], is_all: bool
) -> dict[int, str]:
    """What is of no use to a study that has `asked` for these parameters, by guess or source.

    Unless that `is_all` that it will ask for, only what looks like a misspelling counts.
    """
    found = [_guess_fault(guess, asked, is_all) for guess in priors.guesses]
    found += [_source_fault(source, asked, is_all) for source in priors.sources if source.is_main]
    return {place: fault for place, fault in enumerate(found) if fault}


def _misspelt(names: Iterable[str], asked: Iterable[str]) -> list[str]:
    names = list(names)
    missing = [name for name in asked if name not in names]
    return [
        f"{name!r} (did you mean {match!r}?)"
        for name in names
        if name not in asked
        for match in get_close_matches(name, missing, 1, _LIKENESS)
    ]


def _guess_fault(guess: Guess, asked: Mapping[str, BaseDistribution], is_all: bool) -> str | None:
    faults = []
    if misspelt := _misspelt(guess, asked):
        faults.append(f"names {', '.join(misspelt)}, which the objective has not asked for")
    elif is_all and (unknown := ", ".join(repr(name) for name in guess if name not in asked)):
        faults.append(f"names {unknown}, but the objective has only asked for {_few(asked)}")
    for name in (name for name in guess if name in asked):
        kind: Any = asked[name]
        given, taken = guess[name], nearest_values(guess, {name: kind})
        if not taken:
            faults.append(f"has {name}={given!r:.40}, which is no value of {kind!r:.100}")
        elif isinstance(kind, CategoricalDistribution):
            if is_number(given) and taken[name] != given:
                faults.append(f"has {name}={given!r:.40}, no choice, so {taken[name]!r} was tried")
        elif not kind.low <= given <= kind.high:
            faults.append(
                f"has {name}={given!r:.40}, outside its range, so {taken[name]!r} was tried"
            )
    return f"The prior {'; and '.join(faults)}." if faults else None


def _source_fault(
    source: Source, asked: Mapping[str, BaseDistribution], is_all: bool
) -> str | None:
    subject, names = f"The source study {source.name!r:.80}", source.best
    if not names:
        return f"{subject} has no trial with a result, and is ignored."
    if misspelt := _misspelt(names, asked):
        return (
            f"{subject} names {', '.join(misspelt)}, and guides only parameters of the same name."
        )
    if is_all and names.keys().isdisjoint(asked):
        return (
            f"{subject} shares no parameter with this one, and is ignored: it has {_few(names)}, "
            f"and the objective has asked for {_few(asked)}."
        )
    return None


def _few(names: Iterable[str]) -> str:
    listed = sorted(names)
    return ", ".join(map(repr, listed[:8])) + (" and more" if listed[8:] else "")
