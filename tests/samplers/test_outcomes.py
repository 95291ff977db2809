import math

import numpy as np
import optuna
import pytest
from optuna.pruners import HyperbandPruner, MedianPruner, SuccessiveHalvingPruner
from optuna.trial import TrialState

from optuna_de import IMDESampler
from optuna_de.study.outcomes import outcome
from tests.samplers.objectives import bowl, configurations, members, run

pytestmark = pytest.mark.filterwarnings("ignore:The value nan")


def test_the_ranking_of_outcomes():
    def pruned(values):
        return optuna.create_trial(state=TrialState.PRUNED, intermediate_values=values)

    def complete(value, violation=0.0):
        return optuna.create_trial(value=value, constraints={"c": violation})

    best_first = [
        complete(9),
        complete(1, -5),
        complete(99, 0.1),
        complete(999, math.inf),
        pruned({0: 9, 5: -7}),
        pruned({1: 9}),
        pruned({1: 8}),
        pruned({}),
        optuna.create_trial(state=TrialState.FAIL),
    ]
    outcomes = [outcome(trial, sign=-1.0) for trial in best_first]
    ranks = [(each.penalty, each.value) for each in outcomes]
    assert outcomes == sorted(set(outcomes))
    assert ranks == sorted(set(ranks))


def test_it_finds_a_small_feasible_region_again():
    def objective(trial):
        x = np.array([trial.suggest_float(f"x{i}", 0, 1) for i in range(4)])
        trial.set_constraint("ball", float(np.linalg.norm(x - 0.4)) - 0.25)
        return float(x.sum())  # 1.6 at the ball's centre, and 1.1 at its best

    assert run(IMDESampler(seed=0), objective, 60).best_value < 1.2


def test_it_converges_with_a_third_of_the_trials_failing(make_each, budget):
    rng = np.random.default_rng(0)

    def objective(trial):
        value, draw = bowl(trial), rng.random()
        if draw < 0.08:
            raise KeyError
        if draw < 0.16:
            raise optuna.TrialPruned
        return math.nan if draw < 0.25 else math.inf if draw < 0.33 else value

    study = optuna.create_study(sampler=make_each(n_trials=budget * 3 // 2))
    study.optimize(objective, budget * 3 // 2, catch=KeyError)
    assert study.best_value < 0.02
    assert not members(study).has_penalties()


def test_it_starts_after_a_long_run_of_failures(make):
    study = run(make(), lambda t: bowl(t) * (math.nan if t.number < 25 else 1), 45)
    assert len(set(configurations(study))) > 40  # a failed setting may be tried again
    assert not members(study).has_penalties()


def test_a_slope_into_a_region_that_fails_does_not_stall_it():
    def objective(trial):
        value = bowl(trial)
        return math.nan if trial.params["x0"] > 0 else value

    study = run(IMDESampler(seed=0), objective, 100)
    assert study.best_value < 1.1
    assert sum(trial.state == TrialState.COMPLETE for trial in study.trials[40:]) > 15


@pytest.mark.parametrize(
    "values", [[0.0], [1e308, -1e308, 1e-320], [-math.inf, 1.0, 2.0], [0.0, 0.0, 1.0]]
)
def test_values_that_no_model_fits(make_tuning, values):
    def objective(trial):
        bowl(trial)
        return values[trial.number % len(values)]

    assert len(set(configurations(run(make_tuning(noisy=False), objective, 30)))) > 25


@pytest.mark.parametrize(
    "pruner", [MedianPruner, SuccessiveHalvingPruner, lambda: HyperbandPruner(1, 4, 2)]
)
def test_pruners(make, budget, pruner):
    def objective(trial):
        value = bowl(trial)
        for step in range(3):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = run(make(), objective, min(budget, 150), pruner=pruner(), study_name="pruned")
    assert any(trial.state == TrialState.PRUNED for trial in study.trials)
    assert study.best_value < (0.02 if budget < 150 else 0.5)
    assert study.trials[-1].system_attrs["optuna_de"]["generation"] >= 4


def test_constraints_guide_selection(make, budget):
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("limit", 3 - trial.params["x0"])
        return value

    study = run(make(n_trials=budget), objective, budget)
    assert 4 <= study.best_value < 4.6
    assert np.median(members(study).values) >= 4


def bowl_5d(trial):
    centre = (0.3, 0.7, 0.6, 0.2, 0.8)
    return sum((trial.suggest_float(f"x{i}", 0, 1) - c) ** 2 for i, c in enumerate(centre))


@pytest.mark.parametrize("seed", range(3))
def test_a_strict_pruner_does_not_stall_it(seed):
    def objective(trial):
        final = bowl_5d(trial)
        for epoch in range(9):
            trial.report(final + 1 / (epoch + 1), epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
        return final

    study = run(IMDESampler(seed=seed), objective, 40, pruner=SuccessiveHalvingPruner())
    assert study.best_value < 0.005


@pytest.mark.parametrize("ending", ["inf", "nan", "pruned"])
def test_a_violation_leads_to_feasible_trials_however_its_trial_ends(ending):
    def objective(trial):
        shares = np.array([trial.suggest_float(f"share{i}", 0, 1) for i in range(6)])
        trial.set_constraint("total", shares.sum() - 1)  # one setting in 720 is feasible
        if shares.sum() <= 1:
            return -np.sqrt(shares).sum()
        if ending == "pruned":
            raise optuna.TrialPruned
        return float(ending)

    values = [trial.value for trial in run(IMDESampler(seed=0), objective, 45).trials]
    assert min(v for v in values if v is not None) < -0.95 * math.sqrt(6)


def test_a_narrow_band_is_followed():
    def objective(trial):
        weights = np.array([trial.suggest_float(f"w{i}", 0, 1) for i in range(4)])
        trial.set_constraint("sum", abs(weights.sum() - 1) - 0.01)
        return ((weights - [0.5, 0.4, 0.3, 0.2]) ** 2).sum()

    assert run(IMDESampler(seed=0), objective, 60).best_value < 0.39**2 / 4 + 0.002


def test_a_band_that_two_limits_put_on_a_sum_of_integers_is_followed():
    def objective(trial):
        sizes = np.array([trial.suggest_int(f"size{i}", 0, 100) for i in range(4)])
        trial.set_constraint("at most", sizes.sum() - 101)
        trial.set_constraint("at least", 99 - sizes.sum())
        return float(((sizes - [50, 40, 30, 21]) ** 2).sum())

    assert run(IMDESampler(seed=0), objective, 50).best_value < 420  # the least is 400


@pytest.mark.parametrize("state", [lambda excess: max(excess, 0), lambda excess: float(excess > 0)])
def test_a_constraint_that_is_cut_off_or_only_yes_or_no(state):
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("limit", state(3 - trial.params["x0"]))
        return value

    assert 4 <= run(IMDESampler(seed=0), objective, 60).best_value < 4.3


def test_a_space_that_mostly_fails():
    def objective(trial):
        size, other = trial.suggest_int("size", 1, 200), trial.suggest_float("other", 0, 1)
        return math.nan if size > 24 else abs(size - 15) / 10 + abs(other - 0.3)

    study = run(IMDESampler(seed=0), objective, 40)
    assert sum(trial.state == TrialState.FAIL for trial in study.trials) < 20
    assert study.best_value < 0.1
