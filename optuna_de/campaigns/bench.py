"""`bench`: runs a campaign, logs it and reports on it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias

from optuna_de._support.executors import open_executor
from optuna_de.algorithms.base import Algorithm
from optuna_de.campaigns.archive import Archive, run_jobs
from optuna_de.campaigns.campaign import Campaign
from optuna_de.campaigns.folder import DEFAULT_DIRECTORY, open_archive
from optuna_de.campaigns.format_1 import identity_digest
from optuna_de.campaigns.job import Job, RunResult
from optuna_de.campaigns.methods import SamplerMaker, label_of
from optuna_de.campaigns.problem_job import Solver
from optuna_de.campaigns.protocol import Problems, Protocol, check_distinct, listed_problems
from optuna_de.core.records import autolog_hook

if TYPE_CHECKING:
    from optuna_de.tracking.tracker import MLflowTracker

Method: TypeAlias = str | Algorithm[Any] | Solver | SamplerMaker
Methods: TypeAlias = Method | Iterable[Method] | Mapping[str, Method]


def labelled(algorithms: Methods, protocol: Protocol) -> dict[str, Any]:
    if isinstance(algorithms, Mapping):
        pairs = [(str(label), protocol.kind.method(given)) for label, given in algorithms.items()]
    else:
        if isinstance(algorithms, str) or not isinstance(algorithms, Iterable):
            algorithms = [algorithms]
        pairs = [(label_of(each), each) for each in map(protocol.kind.method, algorithms)]
    check_distinct("algorithm", (label for label, _ in pairs))
    return dict(pairs)


def bench(
    problems: Problems,
    algorithms: Methods,
    *,
    max_evals: int | None = None,
    runs: int = 10,
    seed: int = 0,
    jobs: int | Executor = 1,
    tolerance: float = 1e-8,
    tracker: MLflowTracker | None = None,
    directory: str | os.PathLike[str] | None = DEFAULT_DIRECTORY,
    report: bool = True,
    progress_bar: bool = True,
    reuse: bool = True,
) -> Campaign:
    """Runs every algorithm on every problem. Called again, it does only the runs that are missing.

    Args:
        problems: From `suite`, or each a `Problem` or a `TuningTask`. Problems may share a
            name if their dimensions differ.
        algorithms: Names such as "imde" or "imde:k=3", variants or functions; or a dict of those
            by label. On problems a function is a `solver(problem, max_evals, seed)`, which only
            has to evaluate `problem`. On tuning tasks a variant means its sampler, "tpe",
            "random", "cmaes" and "gp" mean Optuna's, and a function makes a sampler from a seed.
        max_evals: Each run's budget; by default 10,000 per variable, or 100 trials of a task.
        runs: The runs per algorithm and problem, 10 by default.
        seed: The first run's seed, 0 by default.
        jobs: A number of processes (-1 for all cores), an executor or a Dask client; 1 by default.
        tolerance: An error this small counts as 0 and ends the run; 1e-8 by default. It
            does not apply to tuning tasks.
        tracker: Logs a parent run, with a child for each run; `autolog()` does so too.
        directory: Where finished runs and the report are kept, "mlruns/campaigns" by default.
            `None` keeps nothing.
        report: Whether to write the HTML report and the CSV tables; True by default.
        progress_bar: Whether to show progress and the time left; True by default.
        reuse: Whether stored runs count, once your own code in them has been checked; True by
            default. False does every run again, and deletes nothing.

    Returns:
        A `Campaign`, which prints its summary and has the tables.

    Example:
        >>> problems = suite("classic", ["sphere", "ackley"], dim=[2, 3])
        >>> quietly = {"directory": None, "progress_bar": False}
        >>> campaign = bench(problems, ["imde", "jade"], max_evals=300, runs=2, **quietly)
        >>> campaign.problems
        ['sphere 2-D', 'ackley 2-D', 'sphere 3-D', 'ackley 3-D']
    """
    protocol = Protocol(listed_problems(problems), max_evals, runs, seed, tolerance)
    methods = labelled(algorithms, protocol)
    archive = open_archive(directory, reuse)
    return run_campaign(protocol, methods, archive, jobs, tracker, report, progress_bar)


def run_campaign(
    protocol: Protocol,
    methods: Mapping[str, Any],
    archive: Archive,
    jobs: int | Executor,
    tracker: MLflowTracker | None,
    report: bool,
    progress_bar: bool,
) -> Campaign:
    """`bench`, once its arguments are checked."""
    planned, tracker = protocol.jobs(methods), tracker or autolog_hook.tracker()
    folder, parent = archive.directory, None
    with ExitStack() as stack:
        executor = stack.enter_context(open_executor(jobs, "jobs"))
        stored = archive.find(planned, executor)
        archive.announce()
        identity = identity_digest([(job.label, archive.name_of(job)) for job in planned])
        if tracker:
            from optuna_de.campaigns import tracked  # loads MLflow and matplotlib

            folder = folder or Path(stack.enter_context(TemporaryDirectory()))  # for the report
            params = {"algorithms": ",".join(methods), **protocol.params()}
            name = f"{', '.join(methods)} (campaign {identity[:8]})"
            parent = stack.enter_context(tracker.open_parent_run(name, identity, params))

        def on_result(job: Job, result: RunResult) -> None:
            protocol.warn(job, result)
            if parent:
                tracked.log_run(parent, list(methods), job, result)

        campaign = Campaign(run_jobs(planned, stored, executor, archive, progress_bar, on_result))
        if report and folder:
            from optuna_de.campaigns.report import write_report  # loads matplotlib

            path = write_report(campaign, folder / identity[:8])
            campaign.report = path if archive.directory else None
            if parent:
                parent.log_folder(path.parent)
        if parent:
            tracked.log_campaign(parent, campaign)
    campaign.run_id = parent.run_id if parent else None
    return campaign
