"""Checkpoints of versions 1 to 3, which releases 0.1 to 0.3 wrote, as version 4.

Version 2 added the polish and the skipped points, and 3 the local search and the tried points.
Those fields have defaults, so they need no conversion.
"""

from __future__ import annotations

from typing import Any, TypeAlias

Data: TypeAlias = dict[str, Any]


def upgraded_snapshot(header: Data, arrays: Data) -> tuple[Data, Data]:
    if header["version"] >= 4:
        return header, arrays
    # Each kind of polish had a field of its own. If both ran, BFGS was the later one.
    polish, renamed = None, {"progress.pending.brood.": "progress.pending.offspring."}
    dropped = ["progress.memory.fit."]  # the screening model is fitted again
    if "progress.polish.is_done" in arrays:
        polish = "BFGS"
        dropped.append("progress.search.")
    elif "progress.search.is_done" in arrays:
        polish = "LocalSearch"
        renamed["progress.search."] = "progress.polish."
    arrays = {key: array for key, array in arrays.items() if not key.startswith(tuple(dropped))}
    for old, new in renamed.items():
        arrays = {key.replace(old, new): array for key, array in arrays.items()}
    return header | {"version": 4, "polish": polish}, arrays


def upgraded_run(header: Data, wanted: Data, variant: type) -> Data:
    """The identity of a checkpoint's run, as the same call would write it today.

    `wanted` is the identity of the call that resumes it, with a `variant` of this class.
    """
    run = dict(header["run"])
    if header["version"] >= 4:
        return run
    # Before 0.2 corrected MPEDE, p had another default.
    is_first_mpede = run["algorithm"] == "mpede" and not run.get("revision")
    if is_first_mpede and (run["p"], wanted.get("p")) == (0.05, 0.04):
        run["p"] = wanted["p"]
    # Before 0.3, "auto" had no plan of its own for integers. Its state goes on under today's.
    if "long_from" in wanted and "long_from" not in run:
        run |= {name: wanted[name] for name in ("long_from", "population_size")}
    # Before 0.3, a subclass bore the name of its parent.
    parents = [getattr(parent, "name", None) for parent in variant.__mro__]
    if header["version"] < 3 and run["algorithm"] in parents:
        run["algorithm"] = wanted["algorithm"]
    return run
