"""`summarize`, and the report that it gives."""

from __future__ import annotations

from collections import defaultdict
from copy import deepcopy
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial

from optuna_de._support.blas import one_blas_thread
from optuna_de._support.pickling import split_state, versioned_state
from optuna_de.legacy.summaries import summary_data
from optuna_de.verdict import wording
from optuna_de.verdict.diagnostics import Side, diagnose
from optuna_de.verdict.estimates import Estimate, StudyModel
from optuna_de.verdict.folds import PairedFolds
from optuna_de.verdict.stopping import check_one_objective, progress

_PICKLE_VERSION = 1
_FIGURES = (
    *("best_trial", "expected_value", "interval", "noise"),
    *("importances", "at_bounds", "converged"),
)


class NoUsableTrial(ValueError):
    """No trial is complete and feasible."""


class Summary:
    """What `summarize` found. `print` shows it as a few lines, and a notebook as a page.

    Attributes:
        best_trial: The `FrozenTrial` to use, which is complete and feasible. It is
            `study.best_trial` unless repeats have shown noise.
        expected_value: What another training of its setting is expected to score. While the noise
            is unknown, it is the trial's own value.
        interval: `(low, high)`, which holds the setting's true value nine times in ten; NaN while
            the noise is unknown.
        noise: The standard deviation of a good setting's value; 0 if repeats agree, and NaN while
            it is unknown.
        importances: Each parameter's share of the variation in value, from the largest down; empty
            if the complete trials are too few, or show no pattern.
        at_bounds: "low" or "high" for each parameter whose range is likely to be too narrow there.
        converged: Whether `StopOnConvergence()` would stop, or every setting has been tried.
    """

    def __init__(
        self, study: Study, folds: PairedFolds | None = None, *, is_search: bool = False
    ) -> None:
        fitted = fitted_study(study, "summarize")
        history, names = fitted.history, folds.names if folds else {}
        if folds:
            found = folds.estimate()
        elif is_search:
            best = history.trials[fitted.best_observed]
            found = Estimate.unmeasured(best.number, best.values[0])
        else:
            found = fitted.estimate().signed(history.sign)
        self.best_trial: FrozenTrial = deepcopy(history.trials[found.number])
        self.expected_value, self.interval, self.noise = found.value, found.interval, found.noise

        with one_blas_thread():
            importances, at_bounds = diagnose(fitted, found.number)
        shares: dict[str, float] = defaultdict(float)
        for key, share in importances.items():
            shares[names.get(key, key)] += share  # two branches of a search may share a name
        self.importances = dict(sorted(shares.items(), key=lambda pair: -pair[1]))
        self.at_bounds: dict[str, Side] = {names.get(k, k): side for k, side in at_bounds.items()}

        outlook = progress(study)
        # Under noise, more trials of a grid would still tell its settings apart.
        is_used_up = (is_search or not fitted.is_noisy) and fitted.is_used_up()
        self.converged = is_used_up or outlook.converged
        unusable = wording.unusable_trials(history, history.finished)
        lines = {
            "choice": wording.on_choice(found.number, (folds or self.best_trial).params),
            "value": wording.on_search_value(self.best_trial.values[0], found)
            if is_search
            else wording.on_study_value(fitted, found),
            "mishaps": wording.on_mishaps(history, found.number),
            "untuned": wording.on_untuned(folds) if folds else "",
            "others": unusable and f"Passed over: {unusable}.",
            "importances": wording.on_importances(self.importances, history),
            "bounds": wording.on_bounds(self.at_bounds),
            "outlook": "Every setting has been tried." if is_used_up else str(outlook),
        }
        self._lines = {topic: line for topic, line in lines.items() if line}
        self._study: Study | None = study

    def __repr__(self) -> str:
        return "\n".join(self._lines.values())

    def _repr_html_(self) -> str | None:
        """The study's page. A notebook shows the text if there is no study, or no Matplotlib."""
        if self._study is None:
            return None
        try:
            from optuna_de.plots.page import study_page
        except ImportError:
            return None
        return study_page(self._study, str(self), self.best_trial.number, self.importances)

    def findings(self) -> dict[str, str]:
        """By topic, the lines of the report after the first; not part of the public interface."""
        return {topic: line for topic, line in self._lines.items() if topic != "choice"}

    def __getstate__(self) -> dict[str, Any]:
        """Plain data and Optuna's trial, without the study."""
        data = {name: getattr(self, name) for name in _FIGURES} | {"lines": self._lines}
        own = {*_FIGURES, "_lines", "_study"}
        return versioned_state(vars(self), own, _PICKLE_VERSION, data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, data = split_state(self, state, _PICKLE_VERSION)
        if data is None:
            attributes, data = summary_data(attributes)
        vars(self).update(attributes | {name: data[name] for name in _FIGURES})
        self._lines, self._study = data["lines"], None


def fitted_study(study: Study, user: str) -> StudyModel:
    """The model of a study that has one objective and a usable trial, as this `user` needs."""
    check_one_objective(study, user)
    if len((fitted := StudyModel(study)).usable):
        return fitted
    unusable = wording.unusable_trials(fitted.history, fitted.history.finished)
    raise NoUsableTrial(
        "The study has no trial to use: none is complete, feasible and finite. "
        f"{unusable and f'It has {unusable}. '}Run more trials first."
    )


def summarize(study: Any) -> Summary:
    """Says which trial to use, how sure that is, what mattered, and whether to go on.

    The best value of a noisy study is partly luck. Once repeats of a setting have differed, this
    picks the setting of which a model of all the trials expects most. Our samplers make such a
    repeat by themselves, and `confirm` makes several after any sampler.

    Args:
        study: An Optuna study with one objective, run by any sampler, or a fitted `DESearchCV`.
            A search keeps its winner, which is judged on the folds and beside the untuned model.

    Returns:
        A report to print, with the attributes `best_trial`, `expected_value`, `interval` (at 90%),
        `noise`, `importances`, `at_bounds` and `converged`.

    Raises:
        ValueError: If the study has several objectives, or no complete and feasible trial.

    Example:
        >>> import optuna
        >>> study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
        >>> study.optimize(lambda trial: trial.suggest_float("x", 1, 3) ** 2, n_trials=20)
        >>> found = summarize(study)
        >>> found.best_trial == study.best_trial, found.noise, found.at_bounds
        (True, nan, {'x': 'low'})
    """
    if isinstance(study, Study):
        return Summary(study)
    if not hasattr(study, "paired_folds"):
        raise TypeError(
            f"summarize takes an Optuna study or a fitted DESearchCV, not {type(study).__name__}."
        )
    folds = study.paired_folds()  # which refuses a search that is not fitted
    return Summary(study.study_, folds, is_search=True)
