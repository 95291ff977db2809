"""`bench`: runs a campaign, logs it and reports on it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from optuna_de._support.executors import Workers, open_executor
from optuna_de.algorithms.base import Algorithm
from optuna_de.campaigns.campaign import Campaign
from optuna_de.campaigns.methods import SamplerMaker, Solver, label_of
from optuna_de.campaigns.protocol import Problems, Protocol, Pruners, check_distinct
from optuna_de.campaigns.runs.runner import Runner, identity_of
from optuna_de.campaigns.runs.store import DEFAULT_DIRECTORY, Store
from optuna_de.core.checks import check_choice
from optuna_de.core.records import autolog_hook

if TYPE_CHECKING:
    from optuna_de.tracking.tracker import MLflowTracker

Method: TypeAlias = str | Algorithm[Any] | Solver | SamplerMaker
Methods: TypeAlias = Method | Iterable[Method] | Mapping[str, Method]


def _labelled(algorithms: Methods, protocol: Protocol) -> dict[str, Any]:
    as_method = protocol.as_method
    if isinstance(algorithms, Mapping):
        pairs = [(str(label), as_method(given)) for label, given in algorithms.items()]
    else:
        if isinstance(algorithms, str) or not isinstance(algorithms, Iterable):
            algorithms = [algorithms]
        pairs = [(label_of(method), method) for method in map(as_method, algorithms)]
    check_distinct("algorithm", (label for label, _ in pairs))
    methods = dict(pairs)
    for label in protocol.pruner if isinstance(protocol.pruner, Mapping) else ():
        check_choice("A label in pruner", label, methods)
    return methods


def bench(
    problems: Problems,
    algorithms: Methods,
    *,
    max_evals: int | None = None,
    max_steps: int | None = None,
    pruner: Pruners = None,
    runs: int = 10,
    seed: int = 0,
    jobs: Workers = 1,
    tolerance: float = 1e-8,
    tracker: MLflowTracker | None = None,
    directory: str | os.PathLike[str] | None = DEFAULT_DIRECTORY,
    report: bool = True,
    progress_bar: bool = True,
    reuse: bool | None = None,
) -> Campaign:
    """Runs every algorithm on every problem. Each finished run is stored, and can be reused.

    Args:
        problems: From `suite`, or each a `Problem` or a `TuningTask`. Problems may share a
            name if their dimensions differ.
        algorithms: Names such as "imde" or "imde:k=3", variants or functions; or a dict of those
            by label. On problems a function is a `solver(problem, max_evals, seed)`, which only
            has to evaluate `problem`. On tuning tasks a variant means its sampler, "tpe",
            "random", "cmaes" and "gp" mean Optuna's, and a function makes a sampler from a seed.
        max_evals: Each run's budget; by default 10,000 per variable, or 100 trials of a task.
        max_steps: Instead of `max_evals`, a budget in steps for tuning tasks. A trial costs as
            many steps as it reports, and at least one.
        pruner: The Optuna pruner for tuning tasks, or a dict of those by label. By default it is
            Optuna's, `MedianPruner()`.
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
        reuse: By default only stored runs of built-in code are reused. True says that your own
            code is unchanged, and reuses its runs too. False does every run again. No run is
            ever deleted.

    Returns:
        A `Campaign`, which prints its summary and has the tables.

    Example:
        >>> problems = suite("classic", ["sphere", "ackley"], dim=[2, 3])
        >>> quietly = {"directory": None, "progress_bar": False}
        >>> campaign = bench(problems, ["imde", "jade"], max_evals=300, runs=2, **quietly)
        >>> campaign.problems
        ['sphere 2-D', 'ackley 2-D', 'sphere 3-D', 'ackley 3-D']
    """
    protocol = Protocol(
        problems=problems,
        max_evals=max_evals,
        max_steps=max_steps,
        pruner=pruner,
        runs=runs,
        seed=seed,
        tolerance=tolerance,
    )
    methods = _labelled(algorithms, protocol)
    planned = protocol.jobs(methods)
    store, tracker = Store(directory), tracker or autolog_hook.tracker()
    with ExitStack() as stack:
        executor = stack.enter_context(open_executor(jobs, "jobs"))
        runner = Runner(store, executor, reuse, is_open_ended=False)
        runner.look_up(planned)
        runner.announce()
        identity = identity_of([(job.label, runner.name_of(job)) for job in planned])
        parent, log_run, files = None, None, {}
        if tracker:
            from optuna_de.campaigns.report import tracked  # loads matplotlib

            name = f"{', '.join(methods)} (campaign {identity[:8]})"
            params = {"algorithms": ",".join(methods), **protocol.params()}
            parent = stack.enter_context(tracker.open_parent_run(name, identity, params))
            log_run = partial(tracked.log_run, parent, list(methods))
        campaign = Campaign(runner.run(planned, progress_bar, log_run))
        if report and (store.directory or parent):
            from optuna_de.campaigns.report.html import REPORT, report_files  # loads matplotlib

            folder = store.add_report(identity, files := report_files(campaign))
            campaign.report = folder and folder / REPORT
        if parent:
            tracked.log_campaign(parent, campaign, files)
    campaign.run_id = parent.delivery.run_id if parent else None
    return campaign
