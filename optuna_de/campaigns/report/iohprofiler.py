"""Runs in IOHprofiler's format, which IOHanalyzer reads."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any
from zipfile import ZIP_DEFLATED, ZipFile

from optuna_de._support.credentials import conceal
from optuna_de.campaigns.job import RunResult, name_in_any_dimension
from optuna_de.problems.tuning_task import SIGNS
from optuna_de.tracking.files import write_files

_VERSION = "1.0.0"  # below it, some releases of IOHanalyzer expect an older layout


def write_runs(runs: Sequence[RunResult], path: Path) -> None:
    """Into a zip archive if the `path` ends in .zip, and else into a folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".zip":
        write_archive(runs, path)
        return
    for name, text in _files(runs):
        write_files({name: text.encode()}, path)


def write_archive(runs: Sequence[RunResult], file: Path | IO[bytes]) -> None:
    with ZipFile(file, "w", ZIP_DEFLATED, compresslevel=1) as archive:
        for name, text in _files(runs):
            archive.writestr(name, text)


def _files(runs: Sequence[RunResult]) -> Iterator[tuple[str, str]]:
    """Files are named by number, since a label may be no file name. No secret goes into them."""
    maximizes = all(run.direction == "maximize" for run in runs)  # a data set has one direction
    cells: dict[tuple[str, str], dict[int, list[RunResult]]] = defaultdict(dict)
    for run in runs:
        cell = cells[run.algorithm, name_in_any_dimension(run)]
        cell.setdefault(run.dim or 1, []).append(run)
    algorithms, functions = (list(dict.fromkeys(names)) for names in zip(*cells, strict=True))
    for (algorithm, function), by_dim in cells.items():
        folder = f"algorithm_{algorithms.index(algorithm) + 1}"
        number = functions.index(function) + 1
        scenarios = []
        for dim, own in by_dim.items():
            data = f"data_f{number}/IOHprofiler_f{number}_DIM{dim}.dat"
            blocks, entries = zip(*(_run(run, maximizes) for run in own), strict=True)
            yield f"{folder}/{data}", "".join(blocks)
            scenarios.append({"dimension": dim, "path": data, "runs": entries})
        header = {
            "version": _VERSION,
            "suite": "optuna-de",
            "function_id": number,
            "function_name": conceal(function),
            "maximization": maximizes,
            "algorithm": {"name": conceal(algorithm), "info": "optuna-de"},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": scenarios,
        }
        yield f"{folder}/IOHprofiler_f{number}.json", json.dumps(header, indent=1)


def _run(run: RunResult, maximizes: bool) -> tuple[str, dict[str, Any]]:
    """Its lines in the data file, which end with its last evaluation, and its entry."""
    evaluations, values = run.improvements()
    sign = 1.0 if maximizes else SIGNS[run.direction or "minimize"]
    pairs = zip(evaluations.tolist(), values.tolist(), strict=True)
    # JSON has no infinity, so a run without a result gets a huge value.
    found = [(int(n), sign * y) for n, y in pairs if math.isfinite(y)]
    found = found or [(run.nfev, -1e300 if maximizes else 1e300)]
    hit, best = found[-1]
    lines = "".join(f"{n} {y!r}\n" for n, y in [*found, *[(run.nfev, best)] * (hit < run.nfev)])
    entry = {"instance": 1, "evals": run.nfev, "best": {"evals": hit, "y": best, "x": []}}
    return f"evaluations raw_y\n{lines}", entry
