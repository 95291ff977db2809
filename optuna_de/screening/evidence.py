"""What is known when a child is picked, and the models that are fitted to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.screening.belief import Belief
from optuna_de.screening.cost import CostModel
from optuna_de.screening.hyperparameters import Fit
from optuna_de.screening.margins import MarginModel
from optuna_de.screening.observations import Observations
from optuna_de.screening.settlements import WIDE, Scope
from optuna_de.screening.surrogate import ModelParts, Surrogate, ValueModel

_ROWS_TO_FIT = 16  # with fewer, the priors' length scales pick better trials than fitted ones
LONG_SEARCH = 200  # evaluations, past which they are taken to be cheap, and our own time counts
_COST_EXPONENT = 0.7  # at 1, settings that are worth their cost come too late


def refit_period(count: int) -> int:
    """In evaluations: a tenth of all `count` that are known, but ten up to 200 and 40 at most."""
    return min(10 if count < LONG_SEARCH else 40, max(1, count // 10))


@dataclass(frozen=True)
class Evidence:
    """What is known when evaluation `number` is chosen.

    Attributes:
        turn: How many evaluations were chosen before it, and not dictated by the user.
        past: The best and the latest evaluations in order of time, with their genes as shown.
        genes: Those of `past` in full, to breed from.
        pending: The points under evaluation, as shown.
        fits: The last fit of each scope.
        categorical: The parameters whose genes are labels.
        switches: The parameters that decide which others are active.
        pinned: The genes that are settled already, and NaN for the rest.
        show: Gives genes as an evaluation would show them: on their grid, and NaN where inactive.
        cost: The model of an evaluation's cost, if gains are to be weighed against it.
        belief: What guesses and earlier studies expect of genes as shown.
        new_fits: Collects the fits that are made for this evaluation, for the driver to store.
    """

    number: int
    turn: int
    past: Observations
    genes: Floats
    pending: Floats
    fits: Mapping[Scope, Fit]
    categorical: Mask
    switches: Indices
    pinned: Floats
    show: Callable[[Floats], Floats]
    cost: CostModel | None = None
    belief: Belief | None = None
    new_fits: dict[Scope, Fit] = field(default_factory=dict)

    def per_cost(self, scores: Floats, shown: Floats) -> Floats:
        """Logs of gains, weighed against the cost."""
        return scores - _COST_EXPONENT * self.cost.log_cost(shown) if self.cost else scores

    def scorer(self, acquisition: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """Scores children by an `acquisition` function of their genes as shown, per cost."""

        def score(genes: Floats) -> Floats:
            shown = self.show(genes)
            return self.per_cost(acquisition(shown), shown)

        return score

    def is_stale(self, scope: Scope) -> bool:
        """Whether the model of this scope has no fit, or one that is a refit period old."""
        fit = self.fits.get(scope)
        return fit is None or self.number - fit.number >= refit_period(self.number)

    def keep(self, scope: Scope, fit: Fit) -> None:
        self.new_fits[scope] = replace(fit, number=self.number)

    def _is_due(self, scope: Scope) -> bool:
        return self.is_stale(scope) and len(self.past) >= _ROWS_TO_FIT

    def value_model(
        self, scope: Scope, past: Observations, parts: ModelParts, may_refit: bool = True
    ) -> ValueModel | None:
        """The model of the values of `past`, if one fits."""
        refit, fit = may_refit and self._is_due(scope), self.fits.get(scope, self.fits.get(WIDE))
        try:
            model = ValueModel(
                past, self.pending, self.categorical, fit, parts, refit=refit, belief=self.belief
            )
        except ValueError:
            return None
        if refit:
            self.keep(scope, model.fit)
        return model

    def surrogate(
        self, scope: Scope, past: Observations, values: ValueModel | None, parts: ModelParts
    ) -> Surrogate:
        """The model of the `values`, with those of margins and failures."""
        margins, scope = None, f"{scope} margins"
        if parts.reads_margins:
            refit = self._is_due(scope)
            with suppress(ValueError):
                margins = MarginModel(past, self.categorical, self.fits.get(scope), refit=refit)
                if refit:
                    self.keep(scope, margins.fit)
        return Surrogate(past, self.pending, self.categorical, values, margins, parts)
