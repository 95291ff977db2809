"""Has a release store its work for these tests. Run it once for each release, from this checkout:

    TZ=UTC PYTHONPATH=<source>:. python -P -m tests.release.write_fixtures <folder>

`<source>` holds the release's package `optuna_de`, and not its tests. The folder gets
`optimizers.pickle`, and `stored.zip`: a user's working folder, in which `contents.json` says what
the release read back.

When a variant's wrong result is corrected, rewrite only its line of `numbers.json`:

    python -m tests.release.write_fixtures tests/fixtures MPEDE
"""

import json
import pickle
import shutil
import sqlite3
import sys
from contextlib import chdir, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import mlflow
import numpy as np
import optuna
import pandas as pd

import optuna_de
from optuna_de import MLflowTracker, StopOnConvergence, VariantSampler, benchmarks, summarize
from tests.release import optimizers, programs, programs_0_2, programs_0_3
from tests.release.contents import contents
from tests.release.programs import PRESETS, STORE, SUITES, VARIANTS
from tests.release.test_numbers import PROGRAMS


def write_json(path, entries):
    """An entry to a line, so that a change to one reads as that."""
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_table():
    """Made-up values, with an identifier, labels, booleans and an empty cell."""
    rng = np.random.default_rng(0)
    size, colour = rng.normal(size=40).round(2), rng.choice(["red", "green", "blue"], 40)
    price = (3 * size + (colour == "red") + rng.normal(size=40)).round(2)
    columns = {"id": range(40), "size": size, "colour": colour, "new": rng.random(40) < 0.5}
    table = pd.DataFrame(columns | {"price": price, "kind": np.where(size > 0, "big", "small")})
    table.loc[3, "size"] = np.nan
    table.to_csv("table.csv", index=False)


def write_sales():
    """Made-up values, with dates, percentages, a unit and groups."""
    rng = np.random.default_rng(0)
    discount, area = rng.integers(0, 40, 48), rng.integers(20, 90, 48)
    revenue = (2 * area - discount + rng.normal(0, 5, 48)).round(1)
    columns = {
        "day": pd.date_range("2024-01-01", periods=12, freq="7D").repeat(4).strftime("%d.%m.%Y"),
        "shop": list("ABCDEFGH") * 6,
        "discount": [f"{each}%" for each in discount],
        "area": [f"{each} m2" for each in area],
        "revenue": revenue,
        "sold_out": np.where(discount + rng.normal(0, 8, 48) > 20, "yes", "no"),
    }
    pd.DataFrame(columns).to_csv("sales.csv", index=False, sep=";", decimal=",")


def write_pickles():
    read = {}

    def keep(name, value, /, **facts):
        Path(f"{name}.pickle").write_bytes(pickle.dumps(value))
        read[name] = facts or contents(value)

    for name in VARIANTS:
        keep(name, programs.variant(name), repr=repr(programs.variant(name)))
        for preset in PRESETS:
            used = programs.study(programs.sampler(name, preset), 2).sampler
            keep(f"{name}Sampler-{preset}", used, repr=repr(used))
    for preset in PRESETS:
        keep(f"study-{preset}", programs.study(programs.sampler("JADE", preset), 25))
    tracker = MLflowTracker("searches", tracking_uri=STORE, tags={"team": "a"})
    for name, options in {
        "search": {},
        "search-sampler": {"algorithm": programs.sampler("JADE", "tuning")},
        "search-tracked": {"tracker": tracker},
    }.items():
        search = programs.search(**options)
        tracker.tracking_uri = STORE  # it was made absolute
        predictions = search.predict(programs.search_rows()[0])
        keep(name, search, search=contents(search), predictions=contents(predictions))
    problems = {suite: programs.problem(suite) for suite in SUITES}
    problems |= {name: benchmarks.classic(name, 4) for name in ("shifted_ackley", "composite1")}
    for name, problem in problems.items():
        value = problem(np.mean(problem.bounds, axis=1) + 0.1)
        keep(f"problem-{name}", problem, problem=contents(problem), value=value)
    keep("result", programs.run(programs.variant("IMDE"), 100))
    keep("campaign", programs.campaign("classic", directory=None))
    keep("meta-tuning", programs.meta_tuning())
    keep("campaign-of-studies", programs_0_3.study_campaign())
    keep("task", programs_0_3.task())
    keep("tracker", tracker, tags={"team": "a"})
    for name, sampler in {
        "sampler-warm": programs_0_3.warm_sampler(),
        "sampler-own": VariantSampler(programs_0_2.OwnVariant(), seed=0),
    }.items():
        keep(name, sampler, repr=repr(sampler))
    warm = programs_0_3.warm_search(30, 4, storage=None).fit(*programs.search_rows())
    keep("warm-search", warm)
    noisy, stop = optuna.create_study(sampler=programs_0_3.warm_sampler()), StopOnConvergence(50)
    noisy.optimize(programs_0_3.noisy_loss, 40, callbacks=[stop])
    keep("stop", stop, patience=50)
    for name, source in {"study": noisy, "search": programs.search()}.items():
        summary = summarize(source)
        keep(f"summary-{name}", summary)  # it is pickled before its importances are asked for
        keep(f"summary-{name}-read", summary)
    return read


def write_work():
    read = {}
    mlflow.set_tracking_uri(STORE)
    for target in programs.TUNED_MODELS:
        printed = programs.tune(target, 6)
        predictions = mlflow.pyfunc.load_model(printed["model_uri"]).predict(
            pd.read_csv("table.csv")
        )
        read[f"tune-{target}"] = {"printed": printed, "predictions": contents(predictions)}
    for preset in PRESETS:
        study, run_id = programs.tracked_study(preset, 25)
        read[f"tracked-{preset}"] = {"trials": contents(study), "run_id": run_id}
    for suite in SUITES:
        tracker = MLflowTracker("campaigns", tracking_uri=STORE) if suite == "bbob" else None
        read[f"campaign-{suite}"] = contents(programs.campaign(suite, tracker=tracker))
    try:
        programs.screened_run(35)
    except KeyboardInterrupt as interrupt:
        read["screened"] = contents(interrupt.result)
    return read


def auto_stage(checkpoint):
    """Also whether the polish is over."""
    with np.load(checkpoint) as arrays:
        parts = {".".join(key.split(".")[:3]) for key in arrays}
        is_polished = arrays.get("progress.polish.is_done")
        if is_polished is not None and not is_polished:
            return "polish", False
        if "progress.state.gaussian" in parts:
            return "restart" if arrays["progress.state.restarts"] else "gaussian", is_polished
        return "engine" if "progress.state.engine" in parts else "sweep", is_polished


def write_auto_checkpoints(limits):
    """One run, stopped again and again, of which the first stop in each stage is kept."""
    read, path, calls, before = {}, Path("auto.npz"), 53, b""
    while len(read) < len(programs_0_2.AUTO_STAGES):
        try:
            programs_0_2.auto_run(limits, path, calls)
            raise AssertionError(f"The run ended after only {list(read)}.")
        except KeyboardInterrupt as interrupt:
            so_far = interrupt.result
        stage, is_polished = auto_stage(path)
        if is_polished and f"auto-{limits}-polish" not in read:  # it fell between two stops
            path.write_bytes(before)
            calls = 1
            continue
        if (name := f"auto-{limits}-{stage}") not in read:
            shutil.copy(path, f"{name}.npz")
            read[name] = contents({key: so_far[key] for key in ("nfev", "fun", "violation")})
            read[name]["first_record"] = contents(so_far.history[0])
        before = path.read_bytes()
    result, _ = programs_0_2.auto_run(limits, path)
    path.unlink()
    return read | {f"auto-{limits}": {"fun": result.fun}}


def write_work_of_0_2():
    read = {}
    for limits in programs_0_2.LIMITS:
        read |= write_auto_checkpoints(limits)
    for name in programs_0_2.STUDIES:
        study, run_id = programs_0_2.tracked_study(name, 30)
        trials = contents(programs_0_2.trials_of(study))
        assert {"COMPLETE", "PRUNED"} == {state for state, *_ in trials}
        read[f"tracked-{name}"] = {"trials": trials, "run_id": run_id}
    for case in programs_0_2.SEARCHES:
        read[f"search-{case}"] = contents(programs_0_2.stored_search(case, 6))
    for case in programs_0_2.CAMPAIGNS:
        runs = programs_0_2.campaign(case).runs
        read[f"campaign-{case}"] = [{"seconds": run.seconds} for run in runs]
    tracker = MLflowTracker("campaigns", tracking_uri=STORE)
    read["stored-meta-tuning"] = contents(programs_0_2.meta_tuning(tracker=tracker))
    return read


def write_work_of_0_3():
    read = {}
    for case in programs_0_3.SALES:
        printed = programs_0_3.tune_sales(case)
        programs.invoke(f"predict {printed['model_uri']} sales.csv --output rows.parquet")
        predictions = pd.read_parquet("rows.parquet")["prediction"].to_numpy()
        read[f"sales-{case}"] = {"printed": printed, "predictions": contents(predictions)}
    Path("rows.parquet").unlink()
    study, run_id = programs_0_3.warm_study(40)
    keys = set().union(*(trial.system_attrs["optuna_de"] for trial in study.trials))
    assert keys >= {"fits", "warps", "repeats", "start", "weights"}, keys
    read["warm-study"] = {"trials": contents(study), "run_id": run_id}
    programs_0_3.warm_search(30, 4)
    read["stored-warm-search"] = contents(programs_0_3.warm_search(39, 4))
    for name in programs_0_3.CHECKPOINTED:
        whole, _ = programs_0_3.run_with_args(name)
        Path(f"args-{name}.npz").unlink()
        try:
            programs_0_3.run_with_args(name, 250 if name == "mide" else 500)
        except KeyboardInterrupt as interrupt:
            read[f"args-{name}"] = {"nfev": interrupt.result.nfev, "whole": contents(whole.fun)}
    return read


def forget_this_machine(folder):
    with closing(sqlite3.connect("mlruns/mlflow.db", isolation_level=None)) as store:
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            for spelling in (folder.as_uri(), str(folder)):
                update = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
                store.execute(update, (spelling, programs.FOLDER_MARK))
        store.execute("UPDATE runs SET user_id = 'user'")
        store.execute("UPDATE tags SET value = 'user' WHERE key = 'mlflow.user'")
        store.execute("UPDATE tags SET value = 'program.py' WHERE key = 'mlflow.source.name'")
        store.execute("DELETE FROM tags WHERE key LIKE 'mlflow.source.git.%'")
        store.execute("VACUUM")  # the old text would stay in free pages
    sources = (Path(optuna_de.__file__).parents[1], Path(__file__).parents[2])
    for path in filter(Path.is_file, folder.rglob("*")):
        for private in map(str, (folder.name, Path.home(), sys.prefix, *sources)):
            assert private.encode() not in path.read_bytes(), f"{path} holds {private}"


def write_release(folder):
    folder.mkdir(exist_ok=True)
    with TemporaryDirectory() as work, chdir(work):
        halfway = {case: optimizers.advanced(optimizers.make(case), 2) for case in optimizers.CASES}
        for case in ("auto", "mixed"):
            halfway[f"{case} polishing"] = optimizers.polishing(optimizers.make(case))
        halfway["plain asked"] = optimizers.advanced(optimizers.make("plain"), 1)
        halfway["plain asked"].ask()
        (folder / "optimizers.pickle").write_bytes(pickle.dumps(halfway))
        Path("optimizer.npz").unlink()
        write_table()
        write_sales()
        read = write_pickles() | write_work() | write_work_of_0_2() | write_work_of_0_3()
        write_json(Path("contents.json"), read)
        for picture in [*Path().rglob("*.png"), *Path().rglob("*.html")]:
            picture.write_bytes(b"")  # they are large, and nothing reads them back
        forget_this_machine(Path.cwd())
        shutil.make_archive(str(folder / "stored"), "zip")


if __name__ == "__main__":
    folder, corrected = Path(sys.argv[1]).resolve(), sys.argv[2:]
    if corrected:
        numbers = json.loads((folder / "numbers.json").read_text())
        numbers |= {name: PROGRAMS[name].seeded_numbers(name) for name in corrected}
        write_json(folder / "numbers.json", numbers)
    else:
        write_release(folder)
