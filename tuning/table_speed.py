"""Processor time and memory of reading a table, beside `pandas.read_csv`.

python -m tuning.table_speed [MEGABYTES ...]

Ours includes judging each column and choosing the split. Each file has a process of its own, whose
imports count towards memory but not time.
"""

from __future__ import annotations

import io
import itertools
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

from optuna_de.tables.dataset import Choices, read_dataset
from optuna_de.tables.raw import Format
from optuna_de.tables.structure import find_structure

REPEATS = 3
_BLOCK_ROWS = 10_000
_EUROPEAN = {"sep": ";", "decimal": ","}


def mixed(rng: np.random.Generator, first: int) -> pd.DataFrame:
    """A row number, 12 amounts with some gaps, 4 counts, 3 columns of labels and a date."""
    rows = _BLOCK_ROWS
    amounts = rng.normal(50, 20, (rows, 12)).round(4)
    amounts[rng.random(amounts.shape) < 0.02] = np.nan
    columns: dict[str, Any] = {"id": np.arange(first, first + rows)}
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


def with_gaps_named(text: bytes) -> bytes:
    return text.replace(b",,", b",NA,").replace(b",,", b",NA,")


def with_quoted_labels(text: bytes, before: bytes, within: bytes) -> bytes:
    return text.replace(b",north", b',%b"north%bwest"' % (before, within))


class File(NamedTuple):
    """Its rows, a change to their text with commas, and how pandas reads the result."""

    rows: Callable[[np.random.Generator, int], pd.DataFrame]
    rewrite: Callable[[bytes], bytes] = bytes
    options: Mapping[str, Any] = {}


FILES = {
    "commas": File(mixed),
    "semicolons, decimal commas": File(
        mixed, lambda text: text.translate(bytes.maketrans(b",.", b";,")), _EUROPEAN
    ),
    "runs of spaces": File(
        mixed, lambda text: with_gaps_named(text).replace(b",", b"  "), {"sep": r"\s+"}
    ),
    "cells of two lines": File(mixed, lambda text: with_quoted_labels(text, b"", b"\n")),
    "spaces before quotes": File(
        mixed, lambda text: with_quoted_labels(text, b" ", b","), {"skipinitialspace": True}
    ),
    "half the rows short": File(
        mixed, lambda text: text.replace(b"target\n", b"target,note\n").replace(b"s\n", b"s,x\n")
    ),
    "single digits": File(digits),
    "2,000 columns": File(wide),
}


def write(path: Path, kind: str, megabytes: int) -> None:
    rng, rows = np.random.default_rng(0), 0
    with path.open("wb") as file:
        while file.tell() < megabytes * 10**6:
            block = FILES[kind].rows(rng, rows)
            block["target"] = rng.choice(["yes", "no"], len(block))
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            pyarrow.csv.write_csv(pyarrow.table(block), text := io.BytesIO(), options)
            header = b"" if rows else ",".join(block).encode() + b"\n"
            file.write(FILES[kind].rewrite(header + text.getvalue()))
            rows += len(block)


def measure(path: Path, kind: str) -> tuple[float, float, float]:
    """The median seconds of `read_csv` and of our reading, by turns, and our peak in MB."""
    ours, theirs, peaks = [], [], []
    for _ in range(REPEATS):
        started = time.process_time()
        data = read_dataset(str(path), Format(), Choices("target"))
        find_structure(data)
        ours.append(time.process_time() - started)
        peaks.append(_peak_megabytes())
        del data
        started = time.process_time()
        pd.read_csv(path, **FILES[kind].options)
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
