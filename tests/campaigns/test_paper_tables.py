"""Problems of one's own, hitting times, and what a paper prints."""

import base64
import json
import math
import re
import shutil
import subprocess
import warnings
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optuna_de import DE, meta_tune, plots
from optuna_de.benchmarks import Campaign, Problem, RunResult, TuningTask, bench, suite
from tests.helpers import sphere

QUICK = {"max_evals": 400, "runs": 2, "progress_bar": False, "directory": None}
BOUNDS = [(-5, 5)] * 2
AWKWARD = r"[a]_b & 5% #1 $x^2$ {~} \input{x} <-- é ř (μ+λ) Ω 中 *"


def profit(x):
    return sphere(x) - 50


def packed(improvements):
    return base64.b64encode(improvements.astype("<f8").tobytes()).decode()


def campaign_of(problems):
    """From each problem's and algorithm's runs, given as their errors by evaluation."""

    def run(algorithm, problem, seed, errors):
        error, nfev = min(errors.values()), max(errors) if 0 in errors.values() else 100
        trace = [{"nfev": nfev, "best_value": error, "error": error}]
        found = packed(np.array(list(errors.items()), dtype=float))
        return RunResult(algorithm, problem, seed, error, nfev, 0.0, trace, 2, None, found)

    return Campaign(
        [
            run(algorithm, problem, seed, errors)
            for problem, algorithms in problems.items()
            for algorithm, runs in algorithms.items()
            for seed, errors in enumerate(runs)
        ]
    )


SOLVED = {
    "slow": [{1: 9, 50 + seed: 0} for seed in range(4)],
    "fast": [{1: 9, 5: 2, 10 + seed: 0} for seed in range(4)],
}
UNSOLVED = {"slow": [{1: e} for e in (1, 2, 3, 4)], "fast": [{1: e} for e in (10, 20, 30, 40)]}


def test_without_an_optimum_values_are_compared_and_no_run_stops():
    problems = [Problem("profit", profit, BOUNDS, optimum=None), *suite("classic", ["sphere"], 2)]
    options = QUICK | {"directory": "kept"}
    campaign = bench(problems, [DE(population_size=8), "jade"], **options)
    assert {run.nfev for run in campaign.runs_of("jade", "profit")} == {400}
    summary = campaign.summary().set_index(["problem", "algorithm"])
    assert summary.loc["profit", "mean"].tolist() == pytest.approx([-50, -50], abs=1)
    assert summary["success_rate"].isna().tolist() == [True, True, False, False]
    assert "Mean error or best value" in str(campaign)
    again = bench(problems, "jade", report=False, **options)
    assert (
        again.best_values("jade", "profit").tolist()
        == campaign.best_values("jade", "profit").tolist()
    )
    tuning = meta_tune("de:n=8", problems[0], sweep={"f": [0.5, 2]}, **QUICK)
    assert (tuning.best_swept, tuning.table["best_value/profit"][0] < -49.9) == ({"f": 0.5}, True)


def test_a_value_well_below_the_optimum_is_warned_of_once_even_if_stored():
    for _ in range(2):
        with pytest.warns(UserWarning, match="below its optimum of 0.*optimum=None") as caught:
            bench(
                Problem("profit", profit, BOUNDS, 0),
                "de",
                report=False,
                **QUICK | {"directory": "d"},
            )
        assert len(caught) == 1
    with warnings.catch_warnings(action="error"):  # a rounded optimum is no fault
        bench(Problem("flat", lambda x: 0 * x[:, 0] - 1.031628, BOUNDS, -1.0316), "de", **QUICK)


def test_a_function_of_one_point_is_told_what_to_pass():
    with pytest.raises(ValueError, match="pass vectorized=False"):
        bench(Problem("p", lambda x: float((x**2).sum()), BOUNDS), "de", **QUICK)


def test_a_function_in_several_dimensions_shares_its_stored_runs():
    options = QUICK | {"directory": "kept", "report": False}
    alone = bench(suite("classic", ["sphere"], 3), "de", **options)
    both = bench(
        [*suite("classic", ["sphere"], [2, 3]), *suite("classic", ["levy"], 2)], "de", **options
    )
    assert both.problems == ["sphere 2-D", "sphere 3-D", "levy"]
    assert both.runs_of("de", "sphere 3-D")[0].seconds == alone.runs[0].seconds
    header = json.loads(
        (both.to_iohanalyzer("ioh") / "algorithm_1/IOHprofiler_f1.json").read_text()
    )
    assert [header["function_name"], *(s["dimension"] for s in header["scenarios"])] == [
        "sphere",
        2,
        3,
    ]
    with pytest.raises(ValueError, match="given twice"):
        bench(suite("classic", ["sphere"], [2, 2]), "de", **options)


@given(st.lists(st.lists(st.sampled_from([math.nan, math.inf, 3.0, 2.0, 1.0, -4.0]), max_size=4)))
def test_improvements_do_not_depend_on_the_batches(batches):
    def solver(problem, max_evals, seed):
        for values in [*batches, [math.nan]]:
            given_values[:] = values
            problem(np.zeros((len(values), 2)))

    given_values, expected = [], []
    problem = Problem("p", lambda x: np.array(given_values), BOUNDS)
    (run,) = bench(problem, solver, **QUICK | {"runs": 1}).runs
    for number, value in enumerate((value for batch in batches for value in batch), 1):
        if not math.isnan(value) and (not expected or value < expected[-1][1]):
            expected.append([number, value])
    assert np.column_stack(run.improvements()).tolist() == expected


@pytest.mark.parametrize("method", ["de:n=10", lambda p, n, _: p(np.linspace([4, 4], [-1, -1], n))])
def test_hitting_times_are_the_exact_feasible_evaluation(method):
    seen = []

    def function(x):
        seen.extend(x.copy())
        return sphere(x)

    problem = Problem("p", function, BOUNDS, 0.25, constraints=lambda x: 0.5 - x[:, :1])
    campaign = bench(problem, {"m": method}, **QUICK | {"runs": 1})
    for target in (5, 1, 0.3):
        hit = next(n for n, x in enumerate(seen, 1) if x[0] >= 0.5 and x @ x - 0.25 <= target)
        assert campaign.hitting_times("m", "p", target).tolist() == [hit]


def test_hitting_times_of_a_task_follow_its_direction():
    task = TuningTask("t", lambda trial: [1, 3, 2, 7][trial.number], "maximize")
    campaign = bench(task, "random", **QUICK | {"max_evals": 4, "runs": 1})
    times = [campaign.hitting_times("random", "t", target)[0] for target in (1, 2, {"t": 7}, 8)]
    assert times == [1, 2, 4, math.inf]


def test_the_expected_running_time_and_the_ecdf_by_hand():
    campaign = campaign_of({"p": {"a": [{1: 9, 20: 0}, {1: 9, 40: 1}], "b": [{1: 5}, {1: 5}]}})
    assert campaign.expected_running_times().loc["p"].tolist() == [20 + 100, math.inf]
    assert campaign.expected_running_times(1).loc["p", "a"] == (20 + 40) / 2
    assert campaign.ecdf([5, 0]).to_dict() == {
        "a": {1: 0, 20: 0.5, 40: 0.75, 100: 0.75},
        "b": dict.fromkeys([1, 20, 40, 100], 0.5),
    }
    with pytest.raises(ValueError, match="A problem in target"):
        campaign.expected_running_times({"q": 1})
    old = Campaign([replace(run, packed_improvements=None) for run in campaign.runs])
    with pytest.warns(UserWarning, match="reuse=False"):
        assert old.expected_running_times(1).loc["p", "a"] == (20 + 100) / 2


def test_algorithms_that_all_solve_a_function_are_told_apart_by_speed():
    campaign = campaign_of({"p": SOLVED})
    assert campaign.ranking()["mean_rank"].tolist() == [1.5, 1.5]
    assert campaign.ranking(speed=True)["mean_rank"].to_dict() == {"fast": 1, "slow": 2}
    assert [campaign.compare(speed=speed).loc["p", "fast"] for speed in (False, True)] == ["=", "-"]
    assert "fast wins on speed, significantly" in str(campaign)
    assert "0.223 times the evaluations" in str(campaign)  # 11.5 / 51.5


def test_the_latex_table_by_hand():
    latex = campaign_of({"p": SOLVED, "q": UNSOLVED}).to_latex()
    rows = [line.removesuffix(r" \\") for line in latex.splitlines() if " & " in line]
    zero = r"\textbf{0.00E+00$\pm$0.0E+00}"
    assert rows == [
        "Problem & slow & fast",
        f"p & {zero} & {zero} =",
        r"q & \textbf{2.50E+00$\pm$1.3E+00} & 2.50E+01$\pm$1.3E+01 +",
        "+/=/$-$ &  & 1/1/0",
        "Mean rank & 1.25 & 1.75",
    ]
    assert "slow is significantly better" in latex


def test_names_stay_text_in_latex():
    run = RunResult(r"\x_{1}%", "é λ\n中", 0, 1.0, 1, 0.0, [{"nfev": 1, "best_value": 1.0}], 2)
    table = Campaign([run]).to_latex()
    assert r"Problem & \textbackslash{}x\_\{1\}\% \\" in table
    assert r"\'{e} $\lambda$ {[U+4E2D]} & " in table


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX Live")
def test_the_latex_table_compiles():
    every = "".join(map(chr, [*range(1, 0x180), *range(0x370, 0x400)]))
    runs = {AWKWARD: SOLVED["slow"], "b": [{1: math.inf}] * 4, "c": UNSOLVED["fast"]}
    table = campaign_of({AWKWARD: runs, every: runs}).to_latex(columns=2)
    Path("paper.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{table}\\end{{document}}", "ascii"
    )
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper"], capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-800:]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX Live")
def test_long_and_wide_tables_stay_on_the_page():
    runs = dict.fromkeys("abc", UNSOLVED["slow"][:1])
    long = campaign_of({f"cec2017_f{n} {d}-D": runs for n in range(30) for d in (10, 30, 50)})
    wide = valued({"a": [-1.0], "b": [-1 + 1e-11], "c": [-1 + 2e-11]}).to_latex()
    latex = long.to_latex()
    assert [latex.count(part) for part in ("begin{table}", "cec2017", "Mean rank")] == [2, 90, 1]
    Path("paper.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{latex}{wide}\\end{{document}}", "ascii"
    )
    done = subprocess.run(["pdflatex", "paper"], capture_output=True, input=b"", check=True)
    assert not re.search(rb"Float too large|Overfull", done.stdout)


def valued(values, problems=("p",)):
    """Runs without an optimum, which go from twice as far above 0 to their values."""

    def run(algorithm, problem, seed, value):
        trace = [{"nfev": 1, "best_value": 2 * abs(value)}, {"nfev": 9, "best_value": value}]
        found = packed(np.array([[1, 2 * abs(value)], [9, value]]))
        return RunResult(algorithm, problem, seed, math.nan, 9, 0, trace, 2, "minimize", found)

    return Campaign(
        [run(a, p, *each) for p in problems for a in values for each in enumerate(values[a])]
    )


def test_without_an_optimum_the_last_bit_decides_nothing():
    campaign = valued({"a": [-3.0] * 5, "b": [np.nextafter(-3, 0)] * 4})
    assert campaign.compare().loc["p", "b"] == "="
    assert campaign.ranking()["mean_rank"].tolist() == [1.5, 1.5]
    assert campaign.expected_running_times().loc["p"].tolist() == [9, 9]
    flat = Problem("flat", lambda x: 3 + 1e-15 * sphere(x), BOUNDS, optimum=None)
    tuning = meta_tune("de", flat, sweep={"f": [0.1, 1.9]}, **QUICK | {"max_evals": 120, "runs": 4})
    assert tuning.table["score"].tolist() == [0, 0]


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_without_an_optimum_the_margin_shows_on_any_scale(unit):
    values = {"a": [-unit, -0.99998 * unit], "b": [-0.9999 * unit] * 2}
    one, two = valued(values), valued(values, "pq")
    assert "a has 0.1 times the distance" in str(two)
    margin = f"a's mean best value is {-0.99999 * unit:g}, and b's {-0.9999 * unit:g}"
    assert margin in str(one)
    ends = [line.get_ydata()[-1] for line in plots.median_curves(one).axes[0].lines]
    assert ends == pytest.approx([1e-5 / 3, 1e-4 / 3], rel=1e-3)


def test_the_report_has_the_papers_table_and_its_files_name_their_side():
    problems = suite("classic", ["sphere"], 2)
    campaign = bench(problems, ["de-edm", "de:n=8"], **QUICK | {"directory": "kept", "runs": 4})
    folder, page = campaign.report.parent, campaign.report.read_text(encoding="utf-8")
    assert (folder / "table.tex").read_text() == campaign.to_latex()
    assert "<td>+/=/\u2212</td><td></td><td>0/0/1</td>" in page
    assert "<h2>Exploration</h2>" in page
    for name in ("ranking", "rank_sum", "chain_test"):
        assert set(pd.read_csv(folder / f"{name}.csv")["from the side of"]) == {"de-edm"}
    assert all("from de-edm's side" in str(t) for t in (campaign.ranking(), campaign.compare()))
    with ZipFile(folder / "iohanalyzer.zip") as archive:
        lines = archive.read("algorithm_2/data_f1/IOHprofiler_f1_DIM2.dat").decode().splitlines()
    last = campaign.runs[-1]
    assert (lines.count("evaluations raw_y"), lines[-1]) == (4, f"{last.nfev} {last.error}")


def test_curves_differ_without_colour_and_k_has_whole_ticks():
    campaign = campaign_of({"p": {f"a{n}": SOLVED["fast"] for n in range(12)}})
    lines = plots.ecdf(campaign).axes[0].lines
    assert len({(line.get_linestyle(), line.get_marker()) for line in lines}) == 12
    tuning = meta_tune("imde", suite("classic", ["sphere"], 2), sweep={"k": [1, 2, 3]}, **QUICK)
    assert not (plots.sensitivity(tuning).axes[0].get_xticks() % 1).any()


def test_the_two_gini_indices_have_different_labels():
    campaign = bench(suite("classic", ["sphere"], 2), "imde", **QUICK)
    labels = (
        plots.gini(campaign).axes[0].get_ylabel(),
        plots.cr_against_gini(campaign).axes[0].get_xlabel(),
    )
    assert labels == ("Gini index above the best", "settlement's Gini index")
