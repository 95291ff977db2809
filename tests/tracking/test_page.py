"""A study's page, and the chart that compares studies."""

import math
from html.parser import HTMLParser

import numpy as np
import optuna
import pytest
from matplotlib.figure import Figure
from optuna.samplers import RandomSampler
from sklearn.datasets import load_iris
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV

from optuna_de import DESearchCV, IMDESampler, log_study, minimize, plots, summarize
from tests.helpers import sphere
from tests.samplers.objectives import bowl, run

MARKUP = "<script>alert('$x^$')</script>\"><é"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def study_of(values, direction="minimize"):
    study = optuna.create_study(direction=direction)
    study.add_trials([optuna.create_trial(value=value) for value in values])
    return study


def test_the_page_has_every_part_and_users_text_stays_text():
    def objective(trial):
        trial.suggest_categorical(MARKUP, [MARKUP, None, 3])
        trial.suggest_categorical("api_key", ["SECRET"])
        rate = trial.suggest_float("rate", 1e-4, 1, log=True)
        for step in range(3):
            trial.report(rate + 1 / (step + 1), step)
        if trial.number == 3:
            raise optuna.TrialPruned
        return {4: math.nan, 5: math.inf, 6: 1e300}.get(trial.number, rate)

    study = run(IMDESampler(seed=0), objective, 20)
    study.set_metric_names([MARKUP])
    html = summarize(study)._repr_html_()
    page = Page(html)
    assert set(page.tags) == {"div", "p", "img"}
    assert page.tags.count("img") == 6  # the values, two parameters, the curves and two traces
    assert page.text.index("rate (") < page.text.index(f"{MARKUP} (")
    assert html.isascii()
    assert "SECRET" not in page.text


@pytest.mark.parametrize("count", [1, 2])
def test_a_page_without_any_result(store, drawing, count):
    study = optuna.create_study(directions=["minimize"] * count)
    study.add_trial(optuna.create_trial(state=optuna.trial.TrialState.FAIL))
    log_study(study)
    assert "img" in Page(store.artifact(store.only_run(), "summary.html").read_text()).tags


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_a_diverged_trial_does_not_flatten_the_values(monkeypatch, direction, sign):
    study = study_of(sign * np.array([0.5, 1e9, 0.3, 0.4, 0.2, 0.35]), direction)
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    summarize(study)._repr_html_()
    (axes,) = drawn[0].axes
    assert max(map(abs, axes.get_ylim())) < 0.6
    assert list(sign * axes.lines[-1].get_ydata()) == [0.5, 0.5, 0.3, 0.3, 0.2, 0.2]
    marks = {found.get_label(): found.get_offsets().tolist() for found in axes.collections}
    assert (marks["recommended"], marks["off the chart"]) == (
        [[summarize(study).best_trial.number, sign * 0.5]],
        [[1, sign * 0.5]],
    )


def curves(source):
    return {
        line.get_label(): list(line.get_ydata()) for line in plots.convergence(source).axes[0].lines
    }


def test_convergence_compares_studies_of_any_sampler():
    ours, theirs = run(IMDESampler(), bowl, 12), run(RandomSampler(), bowl, 5)
    assert curves([ours, theirs]) == {
        type(study.sampler).__name__: list(np.minimum.accumulate([t.value for t in study.trials]))
        for study in (ours, theirs)
    }
    seeds = [study_of(values) for values in ([3, 1], [5, 6], [4, 2])]
    assert curves({"seeds": seeds, "one": seeds[0]}) == {"seeds": [4, 2], "one": [3, 1]}
    assert len(curves(seeds)) == 3
    assert len(curves([minimize(sphere, [(0, 1)], max_evals=100)] * 2)) == 2


def test_several_runs_show_their_exploration_alone():
    result = minimize(sphere, [(0, 1)], algorithm="imde", max_evals=200)
    drawn = [plots.exploration(source).axes[0].lines for source in (result, [result] * 3)]
    assert list(map(len, drawn)) == [2, 3]


def test_a_label_shows_no_secret():
    assert list(curves({"Model(token='hunter2')": study_of([1])})) == ["Model(token='***')"]


def test_convergence_compares_searches():
    space = {"alpha": [1e4, 1, 1e3]}
    searches = [kind(RidgeClassifier(), space, cv=2) for kind in (DESearchCV, GridSearchCV)]
    drawn = curves([search.fit(*load_iris(return_X_y=True)) for search in searches])
    assert [curve[-1] for curve in drawn.values()] == [search.best_score_ for search in searches]


def test_convergence_refuses_what_cannot_share_a_chart():
    with pytest.raises(ValueError, match="directions"):
        plots.convergence([study_of([1]), study_of([1], "maximize")])
    with pytest.raises(ValueError, match="nothing to draw"):
        plots.convergence([])
    with pytest.raises(TypeError, match="not int"):
        plots.convergence([1])
