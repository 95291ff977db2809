import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optuna.distributions import FloatDistribution, IntDistribution

from optuna_de import DESampler, IMDESampler
from optuna_de.samplers.trace import study_records
from optuna_de.screening.domain import Conditions
from optuna_de.study.space import Space
from tests.samplers.objectives import bowl, configurations, history_of, mixed, run


@given(
    gene=st.floats(0, 1),
    distribution=st.sampled_from(
        [
            FloatDistribution(-1e308, 1e308),
            FloatDistribution(1e-300, 1e300, log=True),
            FloatDistribution(0.1, 0.7, step=0.1),
            FloatDistribution(1, 1 + 1e-15),
            IntDistribution(-7, 8, step=3),
            IntDistribution(1, 1000, log=True),
            IntDistribution(1, 2**64 - 1),
        ]
    ),
)
def test_every_gene_gives_a_valid_value(gene, distribution):
    value = Space({"p": distribution}).params(np.array([gene]))["p"]
    assert type(value) is type(distribution.low)
    assert distribution.low <= value <= distribution.high
    assert distribution._contains(value)


def test_scales():
    space = Space({"a": FloatDistribution(1e-4, 1, log=True), "b": IntDistribution(0, 3)})
    assert space.params(np.array([0.5, 0.26])) == {"a": pytest.approx(0.01), "b": 1}
    assert space.encode(np.array([[0.1, 3]]))[0] == pytest.approx([0.75, 0.875])


def test_conditions_are_learnt_through_two_levels():
    nan = np.nan
    conditions = Conditions(
        np.array([[0, nan, nan], [1, 0, nan], [1, 1, 0.3], [1, 1, 0.4]]), np.array([1, 1, 0], bool)
    )
    masked = conditions.masked(np.array([[0, 1, 0.5], [1, 0, 0.5], [1, 1, 0.5], [2, 1, 0.5]]))
    assert np.isnan(masked).sum(axis=1).tolist() == [2, 1, 0, 0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_conditional_mixed_space_is_evolved_in_both_directions(make, budget, sign):
    direction = "minimize" if sign > 0 else "maximize"
    study = run(make(n_trials=budget), lambda t: sign * mixed(t), budget, direction=direction)
    values = [sign * trial.value for trial in study.trials]
    assert min(values) < 0.1
    assert min(values[-budget // 4 :]) < np.median(values[:10]) / 4


def test_an_inactive_parameter_keeps_its_gene(make):
    study = run(make(), mixed, 30)
    history = history_of(study)
    column = history.space.names.index("depth")
    all_metadata = [(t, t.system_attrs["optuna_de"]["genes"]) for t in study.trials[:-1]]
    idle = [
        (t.number, genes["depth"])
        for t, genes in all_metadata
        if "depth" in genes.keys() - t.params
    ]
    assert idle
    assert all(history.genes[row, column] == gene for row, gene in idle)


def test_a_late_parameter_evolves(make, budget):
    study = run(make(), bowl, 25)
    study.optimize(lambda t: bowl(t) - 1000 + 10 * abs(t.suggest_float("late", 0, 1) - 0.7), budget)
    assert study.best_params["late"] == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize("earlier", [9, 14])
def test_values_tried_before_a_parameter_was_added_are_open_again(earlier):
    def objective(trial):
        distance = abs(trial.suggest_int("n", 0, 11) - 4)
        return distance if trial.number < earlier else distance - trial.suggest_float("late", 0, 1)

    assert run(IMDESampler(seed=0), objective, 50).best_value < -0.9


@pytest.mark.parametrize(("low", "high", "best"), [(-20, 20, 12), (20, 30, 22), (-5, -4, -4.5)])
def test_a_changed_range_is_searched(make, budget, low, high, best):
    study = run(make(), lambda t: abs(t.suggest_float("x", -5, 5) - best), 20)
    study.optimize(lambda t: abs(t.suggest_float("x", low, high) - best), budget // 2 + 10)
    later = study.trials[20:]
    assert all(low <= trial.params["x"] <= high for trial in later)
    assert min(trial.value for trial in later) < 0.02 * (high - low)


def test_ranges_that_depend_on_other_parameters(make, budget):
    def objective(trial):
        x = trial.suggest_float("x", 0.1, 1)
        return (x - 0.6) ** 2 + (trial.suggest_float("y", 0, x) - 0.5) ** 2

    study = run(make(), objective, budget)
    assert all(trial.params["y"] <= trial.params["x"] for trial in study.trials)
    assert study.best_value < 2e-3


def test_single_values_and_odd_choices(make_each):
    choices, seen = [None, "0", 0, False, 0.5, float("nan")], []

    def objective(trial):
        assert (trial.suggest_int("one", 3, 3), trial.suggest_categorical("only", ["a"])) == (
            3,
            "a",
        )
        seen.append(trial.suggest_categorical("odd", choices))
        return bowl(trial) + 100 * (seen[-1] is not None)

    assert run(make_each(), objective, 40).best_params["odd"] is None
    assert len(set(map(repr, seen))) >= 5


def test_the_order_of_choices_has_no_effect(make):
    def trials(choices):
        study = run(make(), lambda t: ord(t.suggest_categorical("c", choices)) + bowl(t), 30)
        return configurations(study)

    assert trials(list("abcdef")) == trials(list("cfadbe"))


def test_mutation_does_not_favour_any_other_choice():
    study = optuna.create_study(sampler=DESampler(seed=0, preset="paper", population_size=4, cr=1))
    for choice in (3, 3, 4, 4):
        study.enqueue_trial({"c": choice})
    study.optimize(lambda t: t.suggest_categorical("c", range(8)) * 0, 4)
    drawn = [study.ask().suggest_categorical("c", range(8)) for _ in range(250)]
    others = np.delete(np.bincount(drawn, minlength=8), [3, 4])
    assert others.min() > others.mean() / 4


def finite(trial):
    """1 + 12 + 3 + 9 = 25 configurations."""
    kind = trial.suggest_categorical("kind", ["bare", "grid", "net"])
    if kind == "grid":
        return trial.suggest_int("a", 1, 4, log=True) + trial.suggest_float("b", 0.1, 0.3, step=0.1)
    if kind == "net":
        return sum(
            trial.suggest_int(f"u{i}", 0, 2) for i in range(trial.suggest_int("layers", 1, 2))
        )
    return 0.5


@pytest.mark.parametrize("in_flight", [1, 6, 30])
def test_nothing_is_repeated_until_the_space_is_used_up(make_tuning, in_flight):
    study = optuna.create_study(sampler=make_tuning(noisy=False))
    for _ in range(30 // in_flight):
        for trial, value in [(trial := study.ask(), finite(trial)) for _ in range(in_flight)]:
            study.tell(trial, value)
    assert len(set(configurations(study)[:25])) == 25


def test_the_last_values_of_a_log_grid_are_found():
    study = run(
        IMDESampler(seed=0, noisy=False), lambda t: t.suggest_int("n", 1, 150, log=True), 150
    )
    assert len(set(configurations(study))) == 150


def test_a_space_without_choices(make):
    assert run(make(), lambda t: t.suggest_int("one", 1, 1), 15).best_value == 1


def test_a_thousand_parameters(make):
    space = {f"x{i}": FloatDistribution(0, 1) for i in range(1000)}
    first = optuna.create_study(sampler=make())
    for genes in np.random.default_rng(0).random((12, 1000)).tolist():
        params = dict(zip(space, genes, strict=True))
        first.add_trial(optuna.create_trial(params=params, distributions=space, value=sum(genes)))
    for _ in range(2):
        trial = first.ask(space)
        metadata = first.tell(trial, sum(trial.params.values())).system_attrs["optuna_de"]
        assert (metadata["generation"], len(metadata["genes"])) == (1, 1000)
    assert len(set(configurations(first))) == 14


def test_whole_shares_of_a_total_are_never_repeated(make_tuning):
    def objective(trial):
        shares = []
        for i in range(4):
            shares.append(trial.suggest_int(f"share{i}", 0, 10 - sum(shares)))
        return sum((share - best) ** 2 for share, best in zip(shares, (4, 3, 2, 1), strict=True))

    study = run(make_tuning(noisy=False), objective, 60)
    assert (len(set(configurations(study))), study.best_value) == (60, 0)


def test_a_dependent_range_that_the_search_keeps_to_replaces_no_other():
    study = optuna.create_study()
    for high in (3, 9, 5, 9, 7, 7, 7, 7, 7, 7):
        study.tell(study.ask({"n": IntDistribution(0, high)}), 0)
    history = history_of(study)
    assert history.space.distributions == {"n": IntDistribution(0, 9)}


def test_a_deep_tree_of_choices_is_searched_in_a_bounded_space():
    def objective(trial):
        path = ""
        for _ in range(16):
            path += trial.suggest_categorical(f"branch_{path}", ["l", "r"])
        return path.count("l")

    whole, pieces = run(IMDESampler(seed=0), objective, 40), optuna.create_study()
    assert len({name for trial in whole.trials for name in trial.params}) > 128
    assert len(whole.trials[-1].system_attrs["optuna_de"]["genes"]) == 128
    assert study_records(whole)[-1]["best_value"] == whole.best_value
    for _ in range(8):
        pieces.sampler = IMDESampler(seed=0)
        pieces.optimize(objective, 5)
    assert configurations(pieces) == configurations(whole)
