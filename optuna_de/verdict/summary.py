"""`summarize`, and the report that it gives."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

from optuna_de.verdict.bounds import Side, narrow_ranges
from optuna_de.verdict.estimates import FEWEST_TRIALS, StudyModel
from optuna_de.verdict.folds import PairedFolds
from optuna_de.verdict.importances import importances_of
from optuna_de.verdict.stopping import check_one_objective, progress

_MOST_PARAMS, _MOST_IMPORTANCES, _LEAST_SHARE, _LONGEST_VALUE = 12, 5, 0.02, 60


class NoUsableTrial(ValueError):
    """No trial is complete and feasible."""


class Summary:
    """What `summarize` found. `print` shows it as a few lines.

    Attributes:
        best_trial: The `FrozenTrial` to use, which is complete and feasible. Under noise it need
            not be `study.best_trial`.
        expected_value: What that trial's setting is worth without luck.
        interval: `(low, high)` around that value, which holds the truth nine times in ten.
        noise: The standard deviation of a good trial's value; 0 where none is seen.
        at_bounds: "low" or "high" for each parameter whose range is likely to be too narrow there.
        converged: Whether more trials are unlikely to gain, as `StopOnConvergence` judges it.
    """

    def __init__(self, study: Study, folds: PairedFolds | None = None) -> None:
        check_one_objective(study, "summarize")
        self._fitted = fitted = StudyModel(study)
        self._folds, self._names = folds, folds.names if folds else {}
        trials = {trial.number: trial for trial in fitted.trials}
        self._left_out = _left_out(fitted)
        if not len(fitted.usable):
            others = f" It has {self._left_out}." if self._left_out else ""
            raise NoUsableTrial(
                f"The study has no trial to use: none is complete, feasible and finite.{others} "
                "Run more trials first."
            )
        found, sign = folds.estimate() if folds else fitted.estimate(), fitted.table.sign
        self.best_trial: FrozenTrial = deepcopy(trials[found.number])
        self.expected_value: float = sign * found.value
        low, high = sorted(sign * end for end in found.interval)
        self.interval: tuple[float, float] = (low, high)
        self.noise: float = found.noise
        self._luckiest = trials[fitted.luckiest]
        self.at_bounds: dict[str, Side] = {
            self._names.get(name, name): side
            for name, side in narrow_ranges(fitted, found.number).items()
        }
        self.converged, self._reason = progress(study, None, fitted, is_exact=folds is not None)

    @cached_property
    def importances(self) -> dict[str, float]:
        """Each parameter's share of the variation in value, from the largest down.

        It is empty if the trials are too few, or score alike but for noise.

        Raises:
            ImportError: If scikit-learn is not installed.
        """
        shares: dict[str, float] = {}
        for key, share in importances_of(self._fitted).items():
            name = self._names.get(key, key)  # two branches of a search may share one
            shares[name] = shares.get(name, 0.0) + share
        return dict(sorted(shares.items(), key=lambda pair: -pair[1]))

    def __repr__(self) -> str:
        params = self._folds.params if self._folds else self.best_trial.params
        listing = f": {_listing(params)}" if params else ""
        return "\n".join(
            [f"Use trial {self.best_trial.number}{listing}.", *self.findings().values()]
        )

    def findings(self) -> dict[str, str]:
        """By topic, the lines of the report after the first; not part of the public interface."""
        lines = {"value": self._on_value(), "untuned": self._on_untuned()}
        lines["others"] = self._left_out and f"Passed over: {self._left_out}."
        if (count := len(self._fitted.usable)) < FEWEST_TRIALS and not self.converged:
            lines["outlook"] = (
                f"There are too few trials to say more: {count} usable, and {FEWEST_TRIALS} are "
                "needed. More are likely to gain."
            )
        else:
            ends = ", ".join(
                f"{_text(name)} {'above' if side == 'high' else 'below'} its {side} bound"
                for name, side in self.at_bounds.items()
            )
            outlook = "are unlikely to gain" if self.converged else "may still gain"
            lines["importances"] = self._on_importances()
            lines["bounds"] = ends and f"A wider range is likely to gain: {ends}."
            lines["outlook"] = f"More trials {outlook}: {self._reason}."
        return {topic: line for topic, line in lines.items() if line}

    def _on_value(self) -> str:
        seen, (low, high) = self.best_trial.values[0], self.interval
        if low == high:
            is_judged = len(self._fitted.usable) >= FEWEST_TRIALS and not self._folds
            return f"Its value is {seen:.6g}{', and no noise is seen' * is_judged}."
        value, low_end, high_end, own, luckiest = _rounded(
            high - low, self.expected_value, low, high, seen, self._luckiest.values[0]
        )
        interval = f"(90% interval {low_end} to {high_end})"
        if self._folds:
            return f"Expect {value} on new rows {interval}. Its cross-validated score is {own}."
        line = f"Expect {value} {interval}. It scored {own}, with noise of about {self.noise:.2g}."
        model, number = self._fitted.model, self._luckiest.number
        if self._fitted.table.retired[number]:
            line += f"\nTrial {number} scored {luckiest}, but lies outside the present ranges."
        elif self._luckiest.params != self.best_trial.params and luckiest != own:
            line += f"\nTrial {number} scored {luckiest}, but was probably lucky."
        # Only repeats tell luck from a landscape that is exact but rough.
        if model and not (model.has_differed or self._fitted.sample.is_declared):
            line += (
                "\nNo repeat has shown this noise, so it may be mere roughness. If a setting "
                f"always scores the same, use trial {number} and expect {luckiest}."
            )
        return line

    def _on_untuned(self) -> str:
        if not (folds := self._folds):
            return ""
        if (gain := folds.gain()) is None or folds.untuned is None:
            return "The untuned model is not among the candidates, so it is not compared."
        moved = folds.untuned.moved
        untuned = "the untuned model" + f" (moved into the space: {_listing(moved)})" * bool(moved)
        if (folds.scores[folds.winner] == folds.untuned.scores).all():
            return f"It scores the same as {untuned} on every fold: tuning gained nothing."
        mean, low, high = _rounded(gain[2] - gain[1], *gain)
        outcome = "beats" if gain[1] > 0 else "loses to" if gain[2] < 0 else "is within chance of"
        return f"It {outcome} {untuned}: expect a gain of {mean} (90% interval {low} to {high})."

    def _on_importances(self) -> str:
        try:
            shares = list(self.importances.items())
        except ImportError as error:
            return str(error)
        named = [f"{_text(k)} {v:.0%}" for k, v in shares[:_MOST_IMPORTANCES] if v >= _LEAST_SHARE]
        return f"What mattered: {', '.join(named)}." if named and len(shares) > 1 else ""


def _left_out(fitted: StudyModel) -> str:
    kinds = {TrialState.PRUNED: "pruned", TrialState.FAIL: "failed"}
    counts = Counter(
        kinds.get(trial.state) or ("infeasible" if math.isfinite(trial.values[0]) else "infinite")
        for trial in fitted.trials
        if fitted.table.feasible_values[trial.number] == math.inf
    )
    listing = ", ".join(f"{count} {kind}" for kind, count in sorted(counts.items()))
    return listing and f"{listing} of {len(fitted.trials)} trials"


def _rounded(width: float, *numbers: float) -> list[str]:
    """To the digits that an interval of this `width` can tell apart."""
    size = max(map(abs, numbers))
    if not 0 < width < math.inf or not size:
        return [f"{number:.4g}" for number in numbers]
    last = math.floor(math.log10(width)) - 1
    if last >= -8 and size < 1e9:
        return [f"{number:z.{max(-last, 0)}f}" for number in numbers]
    return [f"{number:.{max(math.floor(math.log10(size)) - last, 1)}e}" for number in numbers]


def _text(value: object) -> str:
    """On one line, and not too long for it."""
    text = f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())
    text = text if text.isprintable() else repr(text)
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."


def _listing(params: Mapping[str, Any]) -> str:
    pairs = [f"{_text(name)}={_text(value)}" for name, value in params.items()]
    more = f" and {len(pairs) - _MOST_PARAMS} more" * (len(pairs) > _MOST_PARAMS)
    return ", ".join(pairs[:_MOST_PARAMS]) + more


def summarize(study: Any) -> Summary:
    """Says which trial to use, how sure that is, what mattered, and whether to go on.

    The best value of a noisy study is partly luck. This fits a model to all the trials, and picks
    the one of which it expects most. Without noise that is `study.best_trial`.

    Args:
        study: An Optuna study with one objective, run by any sampler, or a fitted `DESearchCV`.
            A search keeps its winner, which is judged on the folds and beside the untuned model.

    Returns:
        A report to print, with the attributes `best_trial`, `expected_value`, `interval` (at 90%),
        `noise`, `importances`, `at_bounds` and `converged`.

    Raises:
        ValueError: If the study has several objectives, or no complete and feasible trial.

    Example:
        >>> import optuna, random
        >>> luck = random.Random(0)
        >>> study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
        >>> study.optimize(lambda t: luck.gauss(t.suggest_float("x", 1, 3) ** 2, 0.5), n_trials=60)
        >>> found = summarize(study)
        >>> study.best_value < found.expected_value, round(found.noise, 1), found.at_bounds
        (True, 0.5, {'x': 'low'})
    """
    if isinstance(study, Study):
        return Summary(study)
    if not hasattr(study, "paired_folds"):
        raise TypeError(
            f"summarize takes an Optuna study or a fitted DESearchCV, not {type(study).__name__}."
        )
    folds = study.paired_folds()
    return Summary(study.study_, folds)
