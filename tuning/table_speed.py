"""Processor time and memory of reading a table, beside `pandas.read_csv`.

python -m tuning.table_speed [MEGABYTES ...]

Ours is the work of `optuna-de tune --dry-run`. Each file has a process of its own, whose imports
count towards memory but not time.
"""

from __future__ import annotations

import io
import itertools
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

from optuna_de.tables.cautions import cautions
from optuna_de.tables.dataset import Choices, interpret
from optuna_de.tables.files import read_source
from optuna_de.tables.raw import Format

REPEATS = 3
_BLOCK_ROWS = 10_000
_EUROPEAN = {"sep": ";", "decimal": ","}


def mixed(rng: np.random.Generator, first: int) -> pd.DataFrame:
    """A row number, 12 amounts with some gaps, 4 counts, 3 columns of labels and a date."""
    rows = _BLOCK_ROWS
    amounts = rng.normal(50, 20, (rows, 12)).round(4)
    amounts[rng.random(amounts.shape) < 0.02] = np.nan
    columns = {"id": np.arange(first, first + rows)}
    columns |= {f"amount{i}": amounts[:, i] for i in range(12)}
    columns |= {f"count{i}": rng.poisson(10**i, rows) for i in range(4)}
    columns |= {f"label{i}": rng.choice(["north", "south", "Zürich", ""], rows) for i in range(3)}
    days = np.datetime64("2020-01-01") + rng.integers(999, size=rows)
    return pd.DataFrame(columns).assign(day=days.astype(str))


def digits(rng: np.random.Generator, first: int) -> pd.DataFrame:
    """40 columns of one digit: the most cells that a file of its size can have."""
    return pd.DataFrame(rng.integers(10, size=(_BLOCK_ROWS, 40))).add_prefix("x")


def wide(rng: np.random.Generator, first: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(100, 2_000)).round(4)).add_prefix("x")


# The rows, how pandas reads them, and a last line.
FILES: dict[str, tuple[Callable[..., pd.DataFrame], dict[str, str], str]] = {
    "commas": (mixed, {}, ""),
    "semicolons, decimal commas": (mixed, _EUROPEAN, ""),
    "commas, a cell of two lines": (mixed, {}, "0" + "," * 17 + '"north\nwest",,,,no\n'),
    "commas, a quote after a space": (mixed, {}, "0" + "," * 17 + ' "north",,,,no\n'),
    "single digits": (digits, {}, ""),
    "2,000 columns": (wide, {}, ""),
}


def write(path: Path, kind: str, megabytes: int) -> None:
    (make, style, ending), rng, rows = FILES[kind], np.random.default_rng(0), 0
    marks = bytes.maketrans(b",.", b";,") if style else None
    with path.open("wb") as file:
        while file.tell() < megabytes * 10**6:
            block = make(rng, rows)
            block["target"] = rng.choice(["yes", "no"], len(block))
            options = pyarrow.csv.WriteOptions(include_header=not rows, quoting_style="none")
            pyarrow.csv.write_csv(pyarrow.table(block), text := io.BytesIO(), options)
            file.write(text.getvalue().translate(marks))
            rows += len(block)
        file.write(ending.encode())


def measure(path: Path, kind: str) -> tuple[float, float, float]:
    """The median seconds of `read_csv` and of our reading, by turns, and our peak in MB."""
    ours, theirs, peaks = [], [], []
    for _ in range(REPEATS):
        started = time.process_time()
        data = interpret(read_source(str(path), ["target"], Format()), Choices("target"))
        cautions(data, "classification", None)
        ours.append(time.process_time() - started)
        peaks.append(_peak_megabytes())
        del data
        started = time.process_time()
        pd.read_csv(path, **FILES[kind][1])
        theirs.append(time.process_time() - started)
    return statistics.median(theirs), statistics.median(ours), peaks[0]


def _peak_megabytes() -> float:
    """Linux's own count; `ru_maxrss` would start at the parent process's."""
    kilobytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return int(kilobytes) * 1024 / 1e6


def main(sizes: list[int]) -> None:
    print("| file | MB | `read_csv`, s | ours, s | ratio | our peak, MB |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for kind, megabytes in itertools.product(FILES, sizes):
            write(path, kind, megabytes)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                theirs, ours, peak = pool.submit(measure, path, kind).result()
            print(
                f"| {kind} | {path.stat().st_size / 1e6:.0f} | {theirs:.2f} | {ours:.2f} | "
                f"{ours / theirs:.1f} | {peak:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [10, 100])
