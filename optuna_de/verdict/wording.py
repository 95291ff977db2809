"""The sentences of a verdict."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from optuna_de.study.history import StudyHistory
from optuna_de.verdict.diagnostics import Side
from optuna_de.verdict.estimates import Estimate, StudyModel
from optuna_de.verdict.folds import PairedFolds

_MOST_PARAMS, _MOST_IMPORTANCES, _LEAST_SHARE, _LONGEST_VALUE = 12, 5, 0.02, 60


def on_choice(number: int, params: Mapping[str, Any]) -> str:
    return f"Use trial {number}: {_listing(params)}." if params else f"Use trial {number}."


def on_study_value(fitted: StudyModel, found: Estimate) -> str:
    history, (low, high) = fitted.history, found.interval
    if not found.noise > 0:
        value = _distinct(
            found.value, [history.trials[n].values[0] for n in fitted.usable.tolist()]
        )
        if found.noise == 0 and len(fitted.trials_of(found.number)) > 1:
            return f"Its value is {value}. It scored the same when repeated, so it has no noise."
        if found.noise == 0:
            return (
                f"Its value is {value}. Repeats of other settings showed no noise: "
                "confirm(study, objective) checks this one too."
            )
        return (
            f"It scored {value}. How much of that is luck is unknown: "
            "confirm(study, objective) trains it again to find out."
        )
    own = [history.trials[row].values[0] for row in fitted.trials_of(found.number)]
    best, mean = history.trials[fitted.best_observed], math.fsum(own) / len(own)
    value, low_end, high_end, scored, record = _rounded(
        high - low, found.value, low, high, mean, best.values[0]
    )
    trainings = f"{scored} on average in {len(own)} trials" if len(own) > 1 else scored
    line = (
        f"Expect {value} (90% interval {low_end} to {high_end}). It scored {trainings}, "
        f"with noise of about {found.noise:.2g}."
    )
    if history.retired[best.number]:
        return f"{line}\nTrial {best.number} scored {record}, but lies outside the present ranges."
    if best.number in fitted.trials_of(found.number) or record == scored:
        return line
    mishaps = _mishaps(history, best.number)
    reason = f"its setting has {mishaps}" if mishaps else "was probably lucky"
    return f"{line}\nTrial {best.number} scored {record}, but {reason}."


def on_mishaps(history: StudyHistory, number: int) -> str:
    mishaps = _mishaps(history, number)
    return mishaps and f"It may be unreliable: this setting has {mishaps}."


def on_search_value(score: float, found: Estimate) -> str:
    low, high = found.interval
    if math.isnan(low):
        return f"It scored {score:.6g}. The splits do not show how much of that is luck."
    value, low_end, high_end, own = _rounded(high - low, found.value, low, high, score)
    return (
        f"Expect {value} on new rows (90% interval {low_end} to {high_end}). "
        f"The winner scored {own} in cross-validation."
    )


def on_untuned(folds: PairedFolds) -> str:
    if folds.untuned is None:
        return "The untuned model is not among the candidates, so it is not compared."
    untuned = "the untuned model"
    if folds.untuned.moved:
        untuned += f" (moved into the space: {_listing(folds.untuned.moved)})"
    if (folds.scores[folds.winner] == folds.untuned.scores).all():
        return f"It scores the same as {untuned} on every fold: tuning gained nothing."
    if (gain := folds.gain()) is None:
        return f"The splits do not show whether it beats {untuned}."
    mean, low, high = _rounded(gain[2] - gain[1], *gain)
    outcome = "beats" if gain[1] > 0 else "loses to" if gain[2] < 0 else "is within chance of"
    return f"It {outcome} {untuned}: expect a gain of {mean} (90% interval {low} to {high})."


def on_importances(shares: Mapping[str, float], history: StudyHistory) -> str:
    leading = list(shares.items())[:_MOST_IMPORTANCES]
    named = [f"{_text(name)} {share:.0%}" for name, share in leading if share >= _LEAST_SHARE]
    among = " among the complete trials" if history.pruned.any() else ""
    return f"What mattered{among}: {', '.join(named)}." if named and len(shares) > 1 else ""


def on_bounds(sides: Mapping[str, Side]) -> str:
    ends = ", ".join(
        f"{_text(name)} {'above' if side == 'high' else 'below'} its {side} bound"
        for name, side in sides.items()
    )
    return ends and f"A wider range is likely to gain: {ends}."


def unusable_trials(history: StudyHistory, trials: Sequence[FrozenTrial]) -> str:
    """Such as "2 failed, 5 pruned of 30 trials"; empty if there are none."""
    kinds = {TrialState.PRUNED: "pruned", TrialState.FAIL: "failed"}
    counts = Counter(
        kinds.get(trial.state) or ("infeasible" if math.isfinite(trial.values[0]) else "infinite")
        for trial in trials
        if history.feasible_values[trial.number] == math.inf
    )
    listing = ", ".join(f"{count} {kind}" for kind, count in sorted(counts.items()))
    return listing and f"{listing} of {len(trials)} trials"


def _mishaps(history: StudyHistory, number: int) -> str:
    """The unusable trials that have the setting of this one, and that no pruner stopped."""
    params = history.trials[number].params
    own = [t for t in history.finished if t.params == params and t.state != TrialState.PRUNED]
    return unusable_trials(history, own)


def _distinct(value: float, others: Sequence[float]) -> str:
    """With six digits, or three more than it shares with the nearest of the `others`."""
    gap = min((abs(other - value) for other in others if other != value), default=math.inf)
    digits = math.log10(max(abs(value) / gap, 1)) + 3
    return f"{value:.{int(min(max(digits, 6), 15))}g}"


def _rounded(width: float, *numbers: float) -> list[str]:
    """To the digits that an interval of this `width` can tell apart."""
    size = max(map(abs, numbers))
    if not 0 < width < math.inf or not size:
        return [f"{number:.6g}" for number in numbers]
    last = math.floor(math.log10(width)) - 1
    if last >= -8 and size < 1e9:
        return [f"{number:z.{max(-last, 0)}f}" for number in numbers]
    return [f"{number:.{max(math.floor(math.log10(size)) - last, 1)}e}" for number in numbers]


def _text(value: object) -> str:
    """On one line, and not too long for it."""
    if isinstance(value, float):
        # Six digits would show a decay of 0.9999997 as 1.
        return f"{value:.6g}" if float(f"{value:.6g}") % 1 or abs(value) >= 10 else f"{value:.12g}"
    text = " ".join(str(value).split())
    text = text if text.isprintable() else repr(text)
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."


def _listing(params: Mapping[str, Any]) -> str:
    pairs = [f"{_text(name)}={_text(value)}" for name, value in params.items()]
    more = f" and {len(pairs) - _MOST_PARAMS} more" if len(pairs) > _MOST_PARAMS else ""
    return ", ".join(pairs[:_MOST_PARAMS]) + more
