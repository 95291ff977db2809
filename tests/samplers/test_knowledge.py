"""Guesses and earlier studies."""

import math
import pickle
import warnings

import numpy as np
import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import RandomSampler

from optuna_de import IMDESampler
from optuna_de.samplers.trace import study_records
from optuna_de.samplers.tuning.priors import Priors
from optuna_de.samplers.variants import SAMPLERS
from optuna_de.screening.belief import weights
from optuna_de.study.metadata import read_metadata
from optuna_de.study.space import nearest_values
from tests.samplers.objectives import bowl, configurations, eventful, mixed, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def wide(trial, centre=2.0, low=-5):
    return sum((trial.suggest_float(f"x{i}", low, 5) - centre * (-1) ** i) ** 2 for i in range(6))


def source(objective=wide, count=60, **options):
    return run(RandomSampler(seed=1), objective, count, **options)


def median_best(objective, trials, **given):
    samplers = (IMDESampler(seed=seed, **given) for seed in range(9))
    return np.median([run(sampler, objective, trials).best_value for sampler in samplers])


@pytest.fixture(scope="module")
def alike():
    return source(lambda trial: wide(trial, 2.2))


@pytest.mark.parametrize("name", SAMPLERS)
def test_guesses_are_tried_first_to_the_last_digit(name):
    guesses = [{"kind": "b", "rate": 0.003, "depth": 6}, {"kind": None, "rate": 1e-5}]
    study = run(SAMPLERS[name](seed=0, prior=guesses), mixed, 5)
    assert study.trials[0].params == guesses[0]
    assert study.trials[1].params.items() >= guesses[1].items()
    assert len(set(configurations(study))) == 5


def test_a_guess_is_exactly_an_enqueued_trial():
    guess, enqueued = {"x0": 4.0, "x1": -2.0}, optuna.create_study(sampler=IMDESampler(seed=0))
    enqueued.enqueue_trial(guess)
    enqueued.optimize(bowl, 35)
    assert configurations(run(IMDESampler(seed=0, prior=guess), bowl, 35)) == configurations(
        enqueued
    )


def test_a_guess_waits_for_enqueued_trials_and_repeats_none():
    study = optuna.create_study(sampler=IMDESampler(prior=[{"x0": 1, "x1": 2}, {"x0": 3}]))
    study.enqueue_trial({"x0": 1, "x1": 2})
    study.optimize(bowl, 3)
    assert study.trials[1].params["x0"] == 3
    assert len(set(configurations(study))) == 3


def test_a_guess_that_is_added_later_is_tried_once():
    study = run(IMDESampler(seed=0), bowl, 12)
    for _ in range(2):
        study.sampler = IMDESampler(seed=0, prior={"x0": -4.25})
        study.optimize(bowl, 2)
    assert [t.number for t in study.trials if t.params["x0"] == -4.25] == [12]


def test_a_guess_for_a_branch_is_taken_when_that_branch_first_comes():
    study = run(IMDESampler(seed=0, prior=[{"kind": "a"}, {"kind": "b"}, {"depth": 17}]), mixed, 2)
    assert study.trials[1].params["depth"] == 17


def test_nearest_values_by_hand():
    space = {
        "rate": FloatDistribution(1e-3, 1, log=True),
        "share": FloatDistribution(0, 1, step=0.1),
        "width": IntDistribution(8, 64, step=8),
        "kind": CategoricalDistribution(["a", None]),
    }
    assert nearest_values(
        {"rate": 0, "share": 0.3, "width": 21.0, "kind": None, "z": 1}, space
    ) == {
        "rate": 1e-3,
        "share": 0.3,
        "width": 24,
        "kind": None,
    }
    assert nearest_values({"rate": math.nan, "width": "wide", "kind": "b"}, space) == {}
    assert nearest_values({"width": math.inf}, space) == {"width": 64}


@pytest.mark.parametrize(
    ("given", "choices", "taken"),
    [
        (4e-4, [1e-4, 1e-3, None], 1e-3),  # nearer by its ratio
        (-2, [-4, -1, 3], -1),
        ([64, 32], [(16,), (64, 32)], (64, 32)),
        ("(16,)", [(16,), (64, 32)], (16,)),
        ("ReLU", ["tanh", "relu"], "relu"),
    ],
)
def test_a_source_starts_the_study_at_the_choice_nearest_to_its_best(given, choices, taken):
    with warnings.catch_warnings(action="ignore"):  # Optuna's, of tuples
        earlier = source(lambda trial: len([trial.suggest_categorical("p", [given])]), 1)
        study = optuna.create_study(sampler=IMDESampler(source_studies=[earlier]))
        assert study.ask().suggest_categorical("p", choices) == taken


def test_weights_by_hand():
    """Of the six pairs the first column orders all, the second five and the third none."""
    scores = np.array([[0, 1, 3], [1, 0, 2], [2, 2, 1], [3, 3, 0.0]])
    expected = [(3 + 1.2) / 7, (3 * 4 / 6 + 1.2) / 7, 0]
    assert weights(scores, np.arange(4.0)) == pytest.approx(expected)
    assert weights(scores[:1], np.zeros(1)) == pytest.approx([0.3] * 3)


def test_a_source_guides_and_its_values_stay_out(alike):
    warm = run(IMDESampler(seed=0, source_studies=[alike]), wide, 8)
    assert warm.trials[0].params == alike.best_params
    assert len(warm.trials) == 8
    cold = median_best(wide, 8)
    assert median_best(wide, 8, source_studies=[alike]) < min(alike.best_value, cold) / 2


def test_direction_unit_and_offset_have_no_effect(alike):
    other = source(lambda trial: 7 - 1e6 * wide(trial, 2.2), direction="maximize")
    studies = [run(IMDESampler(seed=0, source_studies=each), wide, 8) for each in (alike, other)]
    assert configurations(studies[0]) == configurations(studies[1])


def test_sources_are_trusted_as_far_as_they_explain_the_trials(alike):
    reversed_ = source(lambda trial: -wide(trial))
    two = source(lambda trial: (-wide(trial), wide(trial)), directions=["minimize"] * 2)
    study = run(IMDESampler(seed=0, source_studies=[reversed_, alike, two]), wide, 12)
    bad, good, first, second = (study_records(study)[-1][f"source_weight_{i}"] for i in range(4))
    assert bad == first == 0
    assert min(good, second) > 0.4


def test_more_sources_steer_for_longer_and_none_for_good(alike):
    def last_weighed(count):
        study = run(IMDESampler(seed=0, source_studies=[alike] * count), wide, 32)
        return max(trial.number for trial in study.trials if read_metadata(trial).weights)

    assert last_weighed(1) < last_weighed(2) < 28


@pytest.mark.parametrize("kind", ["source", "guess"])
def test_wrong_knowledge_is_overruled(kind):
    wrong = source(lambda trial: -wide(trial))
    given = {"source_studies": [wrong]} if kind == "source" else {"prior": wrong.best_params}
    assert run(IMDESampler(seed=0, **given), wide, 30).best_value < 3  # random search has over 20


@pytest.mark.quick
def test_a_source_may_have_another_space_and_failed_and_pruned_trials():
    def older(trial):
        rate = trial.suggest_float("rate", 1e-9, 1e-2, log=True)
        kind = trial.suggest_categorical("kind", ["b", "gone"])
        depth = trial.suggest_categorical("depth", [3, 6, 40, None]) or 50
        trial.report(loss := (math.log10(rate) + 4) ** 2 + abs(depth - 6) + (kind != "b"), 0)
        if trial.suggest_float("extra", 0, 1) > 0.8:
            raise optuna.TrialPruned
        return math.nan if trial.number % 9 == 0 else loss

    earlier = source(older)
    study = run(IMDESampler(seed=0, source_studies=[earlier]), mixed, 10)
    assert study.trials[0].params.items() < earlier.best_params.items()
    assert median_best(mixed, 10, source_studies=[earlier]) < study.trials[0].value / 4


def test_several_objectives_and_batches(alike):
    sampler = IMDESampler(seed=0, source_studies=[alike], prior={"x0": 0})
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * 2)
    for _ in range(3):
        for trial, value in [(trial := study.ask(), wide(trial)) for _ in range(5)]:
            study.tell(trial, [value, trial.params["x1"]])
    assert len(set(configurations(study))) == 15
    assert np.median([trial.values[0] for trial in study.trials[:5]]) < 30  # at random, 70


def test_resuming_is_exact_and_a_pickle_holds_no_storage(tmp_path):
    url = f"sqlite:///{tmp_path}/secret.db"
    sources = [source(mixed, 12, storage=url), *(source(eventful, 20 + n) for n in range(9))]
    sampler = IMDESampler(seed=0, source_studies=sources, prior={"kind": "a"})
    whole, pickled = run(sampler, eventful, 26), pickle.dumps(sampler)
    assert b"secret" not in pickled
    study = optuna.create_study()
    for count in (1, 1, 3, 16, 5):
        study.sampler = pickle.loads(pickled)
        study.optimize(eventful, count)
    assert configurations(study) == configurations(whole)


def test_a_long_source_is_cut_to_its_best_and_first_trials_and_a_sample():
    long = source(bowl, 300)
    (kept,) = Priors.of(None, long).sources
    ranked = sorted(long.trials, key=lambda trial: trial.value)
    assert len(kept.params) == 80
    assert kept.params[:20] == [trial.params for trial in ranked[:20]]
    assert all(trial.params in kept.params for trial in [*long.trials[:20], ranked[-1]])


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (lambda: {"prior": {"rte": 0.1, "kind": "a"}}, r"'rte' \(did you mean 'rate'\?\)"),
        (lambda: {"prior": {"C": 1}}, "names 'C', but the objective has only asked for"),
        (lambda: {"prior": {"kind": "c"}}, "kind='c', which is no value of"),
        (lambda: {"prior": {"rate": 5}}, "rate=5, outside its range, so 1.0 was tried"),
        (lambda: {"source_studies": [source(bowl, 3)] * 2}, "shares no parameter"),
        (lambda: {"source_studies": [source(lambda t: t.suggest_int("rates", 0, 9), 3)]}, "'rate'"),
        (lambda: {"source_studies": [optuna.create_study()]}, "no trial with a result"),
    ],
)
def test_what_is_of_no_use_gets_one_warning(given, said):
    sampler = IMDESampler(seed=0, **given())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(sampler, mixed, 12)
    assert len(caught) == 1
    with pytest.raises(UserWarning, match=said):
        raise caught[0].message


def test_a_source_that_shares_nothing_steers_nothing():
    with pytest.warns(UserWarning, match="shares no parameter"):
        study = run(IMDESampler(seed=0, source_studies=[source(mixed, 9)]), bowl, 7)
    assert study.trials[0].params == {"x0": 0, "x1": 0}
    assert not any(read_metadata(trial).weights for trial in study.trials)


@pytest.mark.parametrize(
    ("given", "error", "said"),
    [
        ({"prior": 0.1}, TypeError, "a dict of parameters"),
        ({"prior": [{1: 2}]}, TypeError, "names of parameters"),
        ({"source_studies": "churn"}, TypeError, "tracked_studies"),
        ({"prior": {"x": 1}, "preset": "paper"}, ValueError, "enqueue_trial"),
    ],
)
def test_bad_arguments(given, error, said):
    with pytest.raises(error, match=said):
        IMDESampler(**given)
