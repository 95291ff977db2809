"""A search starts from a prior, from its last fit, and from those in its storage."""

import ast
import pickle
import re

import numpy as np
import optuna
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.feature_selection import chi2, f_classif
from sklearn.model_selection import cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from optuna_de import IMDESampler, summarize
from tests.search.probes import ROWS, Noisy, assert_same_results, search, tried

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LATER, LATEST = ROWS + 10, ROWS + 20
SHAPED = {"a": stats.expon(scale=5), "b": [(1,), (2, 2)]}  # a quantile and an index


class Step(Noisy):
    def __sklearn_is_fitted__(self):  # as a pipeline asks
        return True


class Other(Step):
    pass


def sources(fitted):
    """Their names, which a sampler shows as its argument `source_studies`."""
    shown = re.search(r"source_studies=(\[.*?\])", repr(fitted.study_.sampler))
    return ast.literal_eval(shown[1]) if shown else []


@pytest.mark.parametrize("algorithm", ["imde", optuna.samplers.RandomSampler(0)])
def test_guesses_in_the_estimators_values_come_first(algorithm):
    prior = [{"a": 2.5, "b": (2, 2)}, {"a": 7}]
    first, second, *_ = tried(
        search(SHAPED, prior=prior, algorithm=algorithm, n_trials=4).fit(ROWS)
    )
    assert first == {"a": pytest.approx(2.5), "b": (2, 2)}
    assert second["a"] == pytest.approx(7)


def test_a_guess_picks_its_dict_of_the_space():
    space = [{"b": ["x"], "a": stats.uniform(0, 10)}, {"b": ["y"], "a": [1, 2, 4, 8]}]
    fitted = search(space, prior={"b": "y", "a": 4}, n_trials=11).fit(ROWS)
    assert tried(fitted)[0] == {"b": "y", "a": 4}


def test_a_faulty_prior_gets_one_warning_in_the_users_names():
    space = {"model__a": [1, 2, 4], "model__b": ["x", "y"]}
    prior = {"a": 2, "model__a": 50, "model__b": "z"}
    with pytest.warns(UserWarning, match="The prior") as caught:
        fitted = search(space, Pipeline([("model", Step())]), prior=prior).fit(ROWS)
    (message,) = [str(each.message) for each in caught]
    assert all(part in message for part in ("mean 'model__a'?", "model__a=50", "model__b='z'"))
    assert tried(fitted)[0]["model__a"] == 4


def test_in_a_race_the_estimators_own_settings_are_the_prior():
    fitted = search(estimator=Noisy(a=4.0), race=True, n_trials=4).fit(ROWS)
    assert "a=4.0" in repr(fitted.study_.sampler)
    assert [setting["a"] == 4 for setting in tried(fitted)] == [True, False, False, False]


@pytest.mark.parametrize(("given", "tried_first"), [(np.inf, 4), (-np.inf, 1)])
def test_infinity_is_nearest_to_its_end_of_a_list(given, tried_first):
    with pytest.warns(UserWarning, match="the nearest value"):
        fitted = search({"a": [2, 4, 1]}, prior={"a": given}, n_trials=1).fit(ROWS)
    assert tried(fitted) == [{"a": tried_first}]


def test_a_second_fit_starts_at_the_winner_of_the_first_and_repeats_no_other():
    warm = search(SHAPED, warm_start=True)
    before, winner = tried(warm.fit(ROWS)), warm.best_params_
    warm = pickle.loads(pickle.dumps(warm)).set_params(n_trials=4)
    first, *others = tried(warm.fit(LATER))
    assert first == winner | {"a": pytest.approx(winner["a"])}
    assert not any(setting in before for setting in others)
    assert len(sources(warm.fit(LATEST))) == 2
    assert sources(clone(warm).fit(ROWS)) == []
    assert sources(warm.set_params(estimator=Other()).fit(ROWS)) == []
    assert sources(warm.set_params(warm_start=False).fit(ROWS)) == []


@pytest.mark.parametrize(
    "mistake", [{"param_distributions": {"z": [1]}}, {"estimator": MinMaxScaler()}]
)
def test_a_mistaken_fit_forgets_nothing(mistake):
    warm = search(warm_start=True, n_trials=4, scoring=lambda model, X: model.score(X)).fit(ROWS)
    winner, right = warm.best_params_, {name: getattr(warm, name) for name in mistake}
    with pytest.raises(ValueError, match="Invalid parameter"):
        warm.set_params(**mistake).fit(LATER)
    assert tried(warm.set_params(**right).fit(LATER))[0] == winner


def test_the_verdict_of_an_interrupted_fit_takes_no_score_from_the_one_before():
    def stop(_):
        if len(Noisy.fitted) == 2 * 4 * 5:
            raise KeyboardInterrupt

    warm, Noisy.on_fit = search(warm_start=True, n_trials=4).fit(ROWS), stop
    with pytest.raises(KeyboardInterrupt):
        warm.set_params(n_trials=8).fit(ROWS + 100)
    for each in (warm, pickle.loads(pickle.dumps(warm))):
        assert summarize(each).expected_value == warm.study_.best_value


def test_a_pickle_has_its_private_state_under_one_key_and_a_newer_one_is_refused():
    state = search(warm_start=True, n_trials=1).fit(ROWS).fit(LATER).__getstate__()
    assert [name for name in state if name.startswith("_")] == ["_optuna_de"]
    state["_optuna_de"]["version"] += 1
    with pytest.raises(ValueError, match="upgrade"):
        search().__setstate__(state)


def test_a_pickle_keeps_an_attribute_that_is_named_like_private_state():
    own = search()
    own.memory = "a subclass's argument"
    assert pickle.loads(pickle.dumps(own)).memory == own.memory


def test_a_storage_with_nothing_to_learn_from_is_named(capsys):
    for said in (True, False):  # the second fit resumes
        search(storage="s.log", warm_start=True, n_trials=1).fit(ROWS)
        assert ("There is no earlier search" in capsys.readouterr().err) == said


def test_a_source_of_other_parameters_gets_one_warning_and_changes_nothing():
    study = optuna.create_study(study_name="other")
    study.optimize(lambda trial: trial.suggest_float("z", 0, 1), 2)
    options = {"estimator": Noisy(a=4.0), "race": True, "n_trials": 4}
    with pytest.warns(UserWarning, match="param_distributions, and are ignored: 'other'") as caught:
        fitted = search(algorithm=IMDESampler(source_studies=[study]), **options).fit(ROWS)
    assert len(caught) == 1
    assert_same_results(fitted, search(algorithm=IMDESampler(), **options).fit(ROWS))


def test_a_stored_search_learns_from_those_of_its_kind_in_any_space():
    def piped(model, space, **options):
        steps = Pipeline([("scale", "passthrough"), ("model", model)])
        return search(space, steps, storage="s.log", n_trials=8, **options)

    scalers = [StandardScaler(), MinMaxScaler()]
    space = {"model__a": [1, 2, 3, 9], "scale": scalers, "model__b": [chi2, f_classif]}
    kin = piped(Step(), space).fit(ROWS)
    piped(Other(), space).fit(ROWS)
    piped(Step(), {"model__limit": [5, 6]}).fit(ROWS)
    wider = [{"model__a": stats.uniform(0, 20), "scale": [each]} for each in scalers[::-1]]
    warm = piped(Step(), [each | {"model__b": [f_classif, chi2]} for each in wider])
    warm.set_params(warm_start=True).fit(LATER)
    assert sources(warm) == [kin.study_.study_name]
    assert tried(warm)[0] == kin.best_params_


def test_a_stored_search_learns_from_the_latest_searches_and_not_from_its_old_sources():
    def stored(shift, **options):
        return search(storage="s.log", n_trials=1, cv=2, **options).fit(ROWS + shift)

    for shift in range(16):
        stored(shift)
    warm = stored(20, warm_start=True)
    latest = stored(21).study_.study_name
    assert latest in sources(warm.fit(ROWS + 22))


def test_a_samplers_own_sources_are_read_in_the_estimators_values():
    study = optuna.create_study(direction="maximize")
    study.optimize(lambda trial: -abs(trial.suggest_float("a", 1, 10) - 3), 8)
    fitted = search(SHAPED, algorithm=IMDESampler(source_studies=[study]), n_trials=2).fit(ROWS)
    assert tried(fitted)[0]["a"] == pytest.approx(study.best_params["a"])
    again = search(SHAPED, algorithm=IMDESampler(source_studies=[fitted.study_]), n_trials=1)
    assert tried(again.fit(ROWS)) == [fitted.best_params_]


def test_a_winner_outside_the_new_space_moves_to_its_nearest_value():
    warm = search({"a": [0.5, 3.0, 9.0], "b": ["x", "z"]}, warm_start=True).fit(ROWS)
    warm.set_params(param_distributions={"a": [4, 5, 6], "b": ["x", "y"]}, n_trials=1)
    assert tried(warm.fit(LATER)) == [{"a": 4, "b": "x"}]


@pytest.mark.parametrize(("race", "fits"), [(False, 3), (True, 22)])
def test_resuming_is_exact_whatever_has_joined_the_storage(race, fits):
    def warm(storage):
        return search(storage=storage, warm_start=True, race=race, n_trials=10)

    def stop(_):
        if len(Noisy.fitted) == fits:
            raise KeyboardInterrupt

    whole, stopped = warm("whole.log").fit(ROWS), warm("stopped.log").fit(ROWS)
    whole.fit(LATER)
    Noisy.fitted, Noisy.on_fit = [], stop
    with pytest.raises(KeyboardInterrupt):
        stopped.fit(LATER)
    Noisy.on_fit = None
    search({"a": stats.uniform(6, 4)}, storage="stopped.log", n_trials=4).fit(LATEST)
    resumed = warm("stopped.log").fit(LATER)
    assert len(sources(resumed)) == 1
    assert_same_results(resumed, whole)


def test_nested_cross_validation_learns_nothing_from_other_folds():
    rows, options = np.arange(20.0)[:, None], {"n_trials": 4, "refit": True}
    search(storage="s.log", **options).fit(ROWS)
    warm = search(storage="s.log", warm_start=True, **options)
    warm.fit(rows[10:])  # the very rows of the first fold
    assert pickle.loads(pickle.dumps(clone(warm))).__getstate__()["_optuna_de"]["is_clone"]
    with pytest.warns(UserWarning, match="A clone does not learn"):
        fitted = cross_validate(warm, rows, cv=2, return_estimator=True)["estimator"]
    for each, part in zip(fitted, (rows[10:], rows[:10]), strict=True):
        assert_same_results(each, search(**options).fit(part))


@pytest.mark.parametrize("sampler", [optuna.samplers.RandomSampler(), IMDESampler(preset="paper")])
def test_a_sampler_that_cannot_learn_is_refused(sampler):
    with pytest.raises(ValueError, match="warm_start=True needs one of our samplers"):
        search(algorithm=sampler, warm_start=True).fit(ROWS)
