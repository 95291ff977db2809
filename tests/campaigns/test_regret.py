"""Regrets and their ratios, against values computed by hand."""

import math

import numpy as np
import pytest

from optuna_de import plots
from optuna_de.benchmarks import Campaign, RunResult


def campaign_of(tasks, unit=1.0, offset=0.0):
    """From each task's and sampler's runs, given as their best values after each trial."""
    direction = "minimize" if unit > 0 else "maximize"

    def trace(values):
        return [{"nfev": n, "best_value": offset + unit * v} for n, v in enumerate(values, 1)]

    return Campaign(
        [
            RunResult(name, task, seed, math.nan, len(run), 0.0, trace(run), direction=direction)
            for task, samplers in tasks.items()
            for name, runs in samplers.items()
            for seed, run in enumerate(runs)
        ]
    )


# The best is 1 and a typical first trial 11 on the first task, and 0 and 4 on the second.
TASKS = {
    "first": {"a": [[11, 2], [11, 2]], "b": [[11, 1], [math.nan, math.nan]]},
    "second": {"a": [[4, 2], [8, 2]], "b": [[2, 0], [4, 2]]},
}


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (-1e-9, 0), (1e3, -1e9)])
def test_regrets_by_hand_in_any_unit_and_direction(unit, offset):
    table = campaign_of(TASKS, unit, offset).regrets()
    regrets = np.sqrt([0.101 * 0.501, 0.501 * 0.251])
    assert table["regret"].tolist() == pytest.approx(regrets)
    figures = table.loc["b", ["ratio", "ahead", "behind", "worst"]].tolist()
    assert figures == pytest.approx([regrets[1] / regrets[0], 1, 1, 0.501 / 0.101])
    assert table["ratio_low"].isna().all()  # two runs are too few


def test_a_shorter_budget_keeps_the_scale():
    table = campaign_of(TASKS).regrets("b", budget=1)
    assert table["ratio"].tolist() == pytest.approx([math.sqrt(1.001 / 0.751), 1])


def test_no_result_and_a_wild_one_count_as_typical():
    runs = {"none": [[math.nan]], "poor": [[9]], "fair": [[1], [1], [1]], "best": [[0]]}
    table = campaign_of({"task": runs}).regrets()
    assert table["regret"].tolist() == pytest.approx([1.001, 1.001, 1.001, 0.001])


@pytest.mark.parametrize("value", [math.nan, 0.0, 1e300])
def test_samplers_that_all_end_alike_tie(value):
    campaign = campaign_of({"task": {"a": [[value]] * 3, "b": [[value]] * 3}})
    assert campaign.regrets().loc["b", "ratio":].tolist() == [1, 1, 1, 0, 0, 1]


def test_the_interval_by_hand():
    # A resample of (0.2, 0.5, 0.5) has the mean 0.2, 0.3, 0.4 or 0.5 in 1, 6, 12 and 8 cases of 27.
    runs = {"a": [[1, 0.2], [1, 0.5], [1, 0.5]], "b": [[1, 0]] * 3}
    row = campaign_of({"task": runs}).regrets().loc["a"]
    deviation = np.log(np.repeat([0.201, 0.301, 0.401, 0.501], [1, 6, 12, 8])).std()
    reach = 4.303 * deviation * math.sqrt(3 / 2)  # Student's t with two degrees of freedom
    logs = np.log(row[["regret_low", "regret_high"]] / 0.401)
    assert logs.tolist() == pytest.approx([-reach, reach], rel=0.1)


def test_a_ratio_rests_on_the_seeds_that_both_have():
    runs = {"long": [[1, 0], [1, 0.1], [1, 0.9]], "short": [[1, 0], [1, 0.1]]}
    assert campaign_of({"task": runs}).regrets()["ratio"].tolist() == [1, 1]


def test_a_long_legend_has_every_label_and_room():
    runs = {f"_{number}": [[1, 0]] for number in range(22)}
    figure = plots.regret(campaign_of({"task": runs}))
    figure.draw_without_rendering()
    assert len(figure.legends[0].texts) == 22
    assert figure.axes[0].get_position().height * figure.get_figheight() > 2.5


def test_the_summary_and_the_picture_show_them():
    campaign = campaign_of(TASKS)
    assert "regret_ratio" in str(campaign)
    curve = plots.regret(campaign).axes[0].lines[0]
    assert curve.get_ydata() == pytest.approx(np.sqrt([1.001 * 1.001, 0.101 * 0.501]))


def test_refusals():
    with pytest.raises(ValueError, match="against"):
        campaign_of(TASKS).regrets("c")
    with pytest.raises(ValueError, match="budget"):
        campaign_of(TASKS).regrets(budget=0)
    with pytest.raises(ValueError, match="tuning tasks"):
        Campaign([RunResult("de", "sphere", 0, 1.0, 1, 0.0, [])]).regrets()
