"""The committed results stand in for a campaign's folder."""

import pytest
from click.testing import CliRunner

from optuna_de.benchmarks import TuningTask, suite
from tuning.results_file import ResultsFile
from tuning.sweeps import __main__ as sweeps


def test_a_campaign_does_only_the_runs_that_the_file_lacks(tmp_path):
    calls = []

    def objective(trial):
        calls.append(trial.number)
        return trial.suggest_float("x", 0, 1)

    def run(**options):
        results = ResultsFile(tmp_path / "runs.csv", 17, checkpoints=[2])
        task = TuningTask("a, b", objective, "maximize")
        return results.bench(task, "random", **options), results

    late, results = run(max_evals=5, runs=1, seed=2)
    assert results.count("random", {"a, b": 5}) == 0
    whole, results = run(max_evals=5, runs=3)
    assert len(calls) == 3 * 5
    assert whole.runs[2].best_value(2) == late.runs[0].best_value(2)

    short, _ = run(max_evals=2, runs=3)
    assert len(calls) == 3 * 5
    stored = results.campaign(["random"], {"a, b": 5}, direction="maximize")
    assert [each.best_value(2) for each in stored.runs] == [r.best_value() for r in short.runs]


def test_a_stored_run_on_a_problem_keeps_its_error_and_its_value(tmp_path):
    first, again = (
        ResultsFile(tmp_path / "runs.csv", 9)
        .bench(suite("classic", ["trid"], 3), "de", max_evals=200, runs=1)
        .runs[0]
        for _ in range(2)
    )
    assert again.seconds == 0
    assert [again.error, again.best_value()] == pytest.approx([first.error, first.best_value()])


def test_a_sweep_prints_from_its_file_what_it_printed_on_running(monkeypatch, tmp_path):
    monkeypatch.setattr(sweeps, "RESULTS", tmp_path)
    monkeypatch.setattr(sweeps, "TRIALS", 12)
    monkeypatch.setattr(sweeps, "RUNS", {"tune": 2, "report": 2})
    monkeypatch.setattr(sweeps, "SWEEPS", {"imde": ["imde:k=1:n=12", "imde:k=2:n=20"]})
    tasks = {"tune": ["awkward/dense-0"], "report": ["awkward/dense-100"]}
    monkeypatch.setattr(sweeps, "group", lambda split, kind: tasks[split] * (kind == "awkward"))
    assert "lacks runs" in CliRunner().invoke(sweeps.main, ["imde"]).output
    ran = CliRunner().invoke(sweeps.main, ["imde", "--yahpo", ".", "--jobs", "1"])
    stored = CliRunner().invoke(sweeps.main, ["imde"]).output
    assert (ran.exit_code, stored.count("imde:k=")) == (0, 3)
    assert stored.split("\n\n")[1] in ran.output
