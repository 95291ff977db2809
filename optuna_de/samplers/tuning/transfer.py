"""What earlier studies expect of the settings in one study's space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from optuna.distributions import BaseDistribution

from optuna_de.core.arrays import Floats
from optuna_de.samplers.tuning.priors import Source
from optuna_de.samplers.tuning.scales import Scales, candidate_warps
from optuna_de.screening.belief import BaseModel, Belief, source_model, weights
from optuna_de.screening.observations import RECENT_ROWS
from optuna_de.screening.surrogate import refit_period
from optuna_de.study.history import StudyHistory
from optuna_de.study.space import Space, nearest_values

_MOST_SOURCES = 8  # that are used at a time
_TRIALS_EACH = 12  # per source; used for longer, a lone one holds the search back


class Transfer:
    """Keeps a model of each source, on the parameters that it shares with the study."""

    def __init__(self, sources: Sequence[Source], history: StudyHistory) -> None:
        self._sources, self._history, self._space = sources, history, Space({})
        self._shared: list[dict[str, BaseDistribution]] = [{} for _ in sources]
        self._models: list[BaseModel | None] = [None for _ in sources]

    def has_belief(self, step: int) -> bool:
        space, done = self._history.space, min(step, len(self._history.finished))
        # By `RECENT_ROWS` the study's own trials fill the model.
        if done >= min(len(self._sources) * max(_TRIALS_EACH, len(space)), RECENT_ROWS):
            return False
        if space is not self._space:
            self._space = space
            for place, source in enumerate(self._sources):
                names = source.best
                shared = {n: kind for n, kind in space.distributions.items() if n in names}
                if shared != self._shared[place]:
                    self._shared[place], self._models[place] = shared, _base_model(source, shared)
        return any(self._models)

    def belief(
        self, step: int, points: Floats, values: Floats
    ) -> tuple[Belief, list[float] | None]:
        """What the best sources expect, and the weights of all if they are new.

        They are weighed as often as the models are refitted, by the column of the study's
        `values` that they order best.
        """
        places = [place for place, model in enumerate(self._models) if model]
        stored, new = self._history.weights, None
        known = np.array(stored[max(stored)] if stored else [])
        if len(known) != len(self._sources) or step % refit_period(step) == 0:
            known, scores = np.zeros(len(self._sources)), self._belief(places)(points)
            known[places] = np.max([weights(scores, column) for column in values.T], 0).round(3)
            new = known.tolist()
        return self._belief(sorted(places, key=lambda place: -known[place])[:_MOST_SOURCES]), new

    def _belief(self, places: list[int]) -> Belief:
        columns = {name: column for column, name in enumerate(self._space.names)}
        parts = [(self._models[p], [columns[name] for name in self._shared[p]]) for p in places]
        return lambda genes: np.column_stack([f(genes[:, own]) for f, own in parts if f])


def _base_model(source: Source, shared: dict[str, BaseDistribution]) -> BaseModel | None:
    """On the `shared` parameters; `None` if it tells no two of their settings apart."""
    space = Space(shared)
    nearest = [nearest_values(params, shared) for params in source.params]
    warping = Scales(space, candidate_warps(space)).warping({})
    points = warping.forward(space.encode(space.read(nearest)))
    if np.isnan(points).all() or not np.ptp(source.scores):
        return None
    # A setting that this space lacks says less of the nearest one that it has.
    is_moved = [
        valid != {name: own[name] for name in own if name in shared}
        for own, valid in zip(source.params, nearest, strict=True)
    ]
    model = source_model(points, warping.categorical, source.scores, np.array(is_moved))
    return lambda points: model(warping.forward(points))
