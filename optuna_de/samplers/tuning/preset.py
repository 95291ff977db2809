"""The tuning preset: a small opening, screened children, and few repeats."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from optuna_de._support.blas import one_blas_thread
from optuna_de.algorithms import contract
from optuna_de.algorithms.base import State
from optuna_de.core.arrays import Floats, Indices, Rng, fill_nan
from optuna_de.core.population import Offspring, Population
from optuna_de.samplers.design import Design
from optuna_de.samplers.evolution import Evolution, Stage
from optuna_de.samplers.plan import OPENING_TRIALS, Plan
from optuna_de.samplers.proposal import Proposal, lone_genes, pinned_genes, proposal_of
from optuna_de.samplers.tuning.noisy import pick_under_noise
from optuna_de.samplers.tuning.novelty import Tried
from optuna_de.samplers.tuning.observations import Observer
from optuna_de.samplers.tuning.priors import Priors
from optuna_de.samplers.tuning.scales import Scales, candidate_warps
from optuna_de.samplers.tuning.transfer import Transfer
from optuna_de.samplers.tuning.warm_start import WarmStart
from optuna_de.screening.belief import Belief
from optuna_de.screening.children import Picked, Screening
from optuna_de.screening.divergence import ORDINARY_RESULTS
from optuna_de.screening.domain import Conditions, Domain
from optuna_de.screening.expectations import Edges, Expectations
from optuna_de.screening.models.cost import CostModel
from optuna_de.screening.niches import Distances, Niching
from optuna_de.screening.observations import Observations
from optuna_de.screening.pick import pick
from optuna_de.screening.surrogate import WIDE, Fits, Modeller, refit_period
from optuna_de.screening.trade_offs import objective_scope
from optuna_de.screening.warp_choice import likelier_warping
from optuna_de.screening.warping import Warping
from optuna_de.study.history import StudyHistory
from optuna_de.study.metadata import read_metadata
from optuna_de.study.space import Space

_SPARE_DRAWS = 32
_SPACING = 2.0  # a cost-aware design pays four times as much to be twice as far from the rest


class _Learnt(NamedTuple):
    """What a screened trial adds to its `TrialMetadata`, beside the fits."""

    warps: dict[str, str] | None = None
    weights: list[float] | None = None
    repeats: int | None = None


class TuningPreset:
    """One layer over any variant, for tens to hundreds of costly trials."""

    def __init__(self, study: Study, plan: Plan, entropy: int, priors: Priors) -> None:
        self.history = StudyHistory(study, is_bounded=True)
        self.evolution = Evolution(plan, self.history)
        self.warm_start = WarmStart(priors, self.history)
        self._transfer = Transfer(priors.sources, self.history)
        self._plan, self._niching = plan, Niching.of(plan.algorithm.niching())
        self._design = Design(entropy, plan.algorithm.size(1), OPENING_TRIALS)
        self._restart()

    def propose(self, trial: FrozenTrial, fixed: Mapping[str, Any]) -> Proposal:
        """The parameters of a `trial`, some of which are `fixed`."""
        self._catch_up()
        history, space, number = self.history, self.history.space, trial.number
        stage, rng = self.evolution.stage_of(number), self._design.rng(number)
        start = self.warm_start.start_key(trial)
        guess = self.warm_start.values_of(start, space.distributions)
        pinned = pinned_genes(
            history, {**guess, **fixed}, self._design, number, self.evolution.size
        )
        conditions = self._conditions()
        # `pending` has the likeliest point of each running trial, and `running` all that it may be.
        pending, running = self._tried.running(number, conditions)
        if start is None:
            pinned = self._tried.retries.with_choice(pinned, pending, conditions.switches)
        domain = Domain(space, Warping.none(space.categorical), conditions, pinned)

        with one_blas_thread():
            if self._is_drawn(stage, number) or not (history.replicates or len(pending)):
                (children, fits), learnt = self._drawn(domain, pending, number, rng), _Learnt()
            else:
                (children, fits), learnt = self._screened(domain, pending, stage, number, rng)
        if learnt.repeats is None and len(space):
            children = self._tried.first_or_new(children, running, pinned, rng)

        params, metadata = proposal_of(space, number, stage, children)
        for name in guess:  # left to `draw`, which sees the trial's own ranges
            del params[name]
        if learnt.repeats is not None:  # to the last digit, which genes can lose
            params |= history.trials[learnt.repeats].params
        return Proposal(params, metadata._replace(start=start, **learnt._asdict()).with_fits(fits))

    def draw(self, study: Study, trial: FrozenTrial, name: str, kind: BaseDistribution) -> Any:
        """A value for a new parameter, or for one whose range here excludes the bred value."""
        self._catch_up()
        if guessed := self.warm_start.first_value(trial, name, kind):
            return guessed[name]
        space, alone, metadata = self.history.space, Space({name: kind}), read_metadata(trial)
        step = self.warm_start.step(trial.number)
        preferred = lone_genes(space, alone, trial, self._design, step)
        rng = self._design.rng(trial.number, len(trial.params), 2)
        genes = np.append(preferred, alone.alternatives(0, _SPARE_DRAWS, rng))[:, None]
        if metadata and name in metadata.genes and name in space.distributions:
            # The trial's own range excludes the bred value: take the nearest that repeats no trial.
            bred = space.params(np.nan_to_num(space.read_genes([metadata.genes])[0]))
            numbers = space.read([bred | trial.params | alone.params(gene) for gene in genes])
            row = self._tried.first_untried(space.encode(numbers), numbers[:0])
            return alone.params(genes[len(preferred) - 1 if row is None else row])[name]
        if alone.discrete[0]:  # trials that meet a new parameter together should part ways
            return alone.params(_least_taken(study, trial, alone, alone.snap(genes)))[name]
        return alone.params(genes[0])[name]

    def _restart(self) -> None:
        history = self.history
        self._space, self._read = history.space, 0
        self._tried, self._observer = Tried(history), Observer(history)
        self._scales = Scales(history.space, candidate_warps(history.space, history.has_front))

    def _catch_up(self) -> None:
        history = self.history
        if history.space is not self._space:
            self._restart()
        fresh, self._read = history.rows_after(self._read), len(history.finished)
        if len(current := fresh[~history.retired[fresh]]):
            self._tried.add(current)
            self._observer.add(current)

    def _is_drawn(self, stage: Stage | None, number: int) -> bool:
        history, step = self.history, self.warm_start.step(number)
        startup = self._plan.startup(self._transfer.has_belief(step))
        if not len(history.space) or (stage is None and len(history.replicates) < startup):
            return True
        # Several objectives take their reference point from drawn trials, so more are mixed in.
        if not history.has_front or step % 2 == 0:
            return False
        return bool(np.count_nonzero(history.is_drawn) < OPENING_TRIALS + ORDINARY_RESULTS)

    def _drawn(self, domain: Domain, pending: Floats, number: int, rng: Rng) -> Picked:
        """The point of the initial design, and spare ones."""
        history, space, step = self.history, self.history.space, self.warm_start.step(number)
        spare = rng.random((_SPARE_DRAWS, len(space)))
        genes = fill_nan(domain.pinned, np.vstack([self._design.genes(space, step), spare]))
        if cost := self._cost_model(domain.warping):  # prefer cheap points far from the others
            others = np.vstack([history.points[self._observer.rows], pending])
            points = domain.points(genes)
            nearest = Distances(others, space.categorical, None).nearest(points).clip(1e-9, 1)
            prices = cost.log_cost(points) - _SPACING * np.log(nearest)
            genes = genes[prices.argsort(kind="stable")]
        return Picked(Offspring.unbred(genes), {})

    def _screened(
        self, domain: Domain, pending: Floats, stage: Stage | None, number: int, rng: Rng
    ) -> tuple[Picked, _Learnt]:
        """Children from the most to the least promising, and what else to store with the trial."""
        history, step = self.history, self.warm_start.step(number)
        trade_off, rows = None, self._observer.rows
        if history.has_front and len(history.front):
            trade_off, rows = self._observer.trade_off(step, rng)
        rows = self._tried.current(rows)
        past = self._observer.observations(rows)
        fits = {s: f for s, f in history.fits.items() if len(f.scales) == len(history.space) + 1}
        warping = self._warping(past, rows, fits, step, rng)
        belief, weights = self._belief(past, rows, warping, step)
        if trade_off:
            past = past.with_values(trade_off.scalars(history.objectives[rows]))

        # Breeding and modelling happen on the warped genes.
        past = replace(past, genes=warping.forward(past.genes), points=warping.forward(past.points))
        warped = replace(domain, warping=warping, pinned=warping.forward(domain.pinned))
        edges = Edges.after(len(past), history.space.is_log, warping.categorical)
        modeller = Modeller(
            number=number,
            count=len(past),
            categorical=warping.categorical,
            pending=warping.forward(pending),
            fits=fits,
            expected=Expectations(belief, edges),
            cost=self._cost_model(warping),
        )
        state = self._parents(stage, past, warping, rng)
        progress = stage.progress(number) if stage else 0.0

        def breed(parents: Population, slots: Indices) -> Offspring:
            given = replace(state, population=parents)
            return self.evolution.breed(given, slots, progress, modeller.categorical, rng)

        screening = Screening(warped, past, modeller, state.population, breed, rng)
        noise = pick_under_noise(history, self._tried, screening, step, self._plan.noisy)
        if trade_off:
            picked = trade_off.pick(screening, history.objectives[rows], self._niching, step)
        elif noise.children is not None:
            picked = Picked(noise.children, {})
        else:
            picked = pick(screening, self._niching, step, noise.has_converged)

        picked.children.genes = fill_nan(domain.pinned, warping.backward(picked.children.genes))
        warps = self._scales.to_json(warping)
        new_warps = None if warps == history.warps[1] else warps
        learnt = _Learnt(new_warps, weights, noise.repeats)
        return picked._replace(fits=noise.fits | picked.fits), learnt

    def _belief(
        self, past: Observations, rows: Indices, warping: Warping, step: int
    ) -> tuple[Belief | None, list[float] | None]:
        """What the sources expect of warped genes, and their weights if they are new."""
        if not self._transfer.has_belief(step):
            return None, None
        values = self.history.objectives[rows] if self.history.has_front else past.values[:, None]
        values = np.where(past.penalties[:, None] > 0, np.inf, values)
        belief, weights = self._transfer.belief(step, past.points, values)
        return lambda genes: belief(warping.backward(genes)), weights

    def _parents(
        self, stage: Stage | None, past: Observations, warping: Warping, rng: Rng
    ) -> State:
        """The population, once all its members are complete and feasible.

        Until then the best observations breed in its place, beside random points if they are few.
        """
        evolution = self.evolution
        members = evolution.parents(stage, eager=True) if stage else None
        if stage and members and not members.has_penalties():
            warped = replace(members, genes=warping.forward(members.genes))
            return replace(stage.state, population=warped)
        size = len(members) if members else evolution.size
        best = past.order()[: min(size, np.count_nonzero(past.penalties < np.inf))]
        drawn = rng.random((size - len(best), len(self.history.space)))
        genes = np.vstack([past.genes[best], drawn])
        stand_ins = Population(genes, np.arange(float(size)), np.zeros(size))
        if stage:
            return replace(stage.state, population=stand_ins)
        return contract.start(evolution.algorithm, stand_ins, rng)

    def _warping(
        self, past: Observations, rows: Indices, fits: Fits, step: int, rng: Rng
    ) -> Warping:
        """The stored warps, reconsidered as often as the models are refitted."""
        warping, history = self._scales.warping(self.history.warps[1]), self.history
        if step % refit_period(step):
            return warping
        targets = [(past, fits.get(WIDE))]
        if history.has_front:  # two of the objectives will do
            targets = [
                (past.with_values(history.objectives[rows, axis]), fits.get(objective_scope(axis)))
                for axis in range(2)
            ]
        return likelier_warping(warping, targets, rng)

    def _cost_model(self, warping: Warping) -> CostModel | None:
        return self._observer.cost_model(warping) if self._plan.cost_aware else None

    def _conditions(self) -> Conditions:
        history = self.history
        # A failed trial may have stopped before it asked for all its parameters.
        rows = self._observer.rows
        sound = rows[history.penalties[rows] < np.inf]
        return Conditions(history.points[self._tried.current(sound)], history.space.discrete)


def _least_taken(study: Study, trial: FrozenTrial, alone: Space, genes: Floats) -> Floats:
    """The first of the `genes` that the fewest running trials with the same values so far have."""
    (name,), so_far = alone.names, trial.params
    alike = [
        other.params
        for other in study.get_trials(deepcopy=False, states=(TrialState.RUNNING,))
        if name in other.params and all([other.params.get(n)] == [so_far[n]] for n in so_far)
    ]
    taken = Counter(alone.encode(alone.read(alike))[:, 0].tolist())
    return np.array([min(genes[:, 0].tolist(), key=taken.__getitem__)])
