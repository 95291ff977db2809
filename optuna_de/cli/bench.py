"""`optuna-de bench` and `optuna-de meta-tune`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from optuna_de.campaigns.spelling import parse_algorithms, spelt
from optuna_de.cli import specs
from optuna_de.cli.shared import (
    jobs_option,
    open_tracker,
    options,
    seed_option,
    tracking_options,
    where_to_look,
)

_problem_options = options(
    click.option(
        "--suite",
        default="classic",
        help="classic, cec2014, cec2017, bbob, bbob_mixed, engineering or hpo.",
    ),
    click.option(
        "--functions", metavar="LIST", help="Names or numbers, as in 1,4:9.  [default: all]"
    ),
    click.option("--dim", type=int, default=30, help="The number of variables."),
    click.option("--dims", metavar="LIST", help="Several such numbers instead, as in 10,30."),
    click.option(
        "--max-evals",
        type=int,
        help="Each run's budget.  [default: 10,000 per variable; for hpo, 100 trials]",
    ),
    click.option("--runs", type=int, default=10, help="Runs per algorithm and problem."),
    seed_option,
    click.option("--tolerance", type=float, default=1e-8, help="An error this small counts as 0."),
    jobs_option,
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
    click.option(
        "--directory", default="mlruns/campaigns", help="Keeps finished runs and reports."
    ),
    click.option(
        "--reuse/--no-reuse",
        default=None,
        help="Reuse all stored runs, or none.  [default: those of built-in code]",
    ),
    tracking_options,
)


@contextmanager
def _arguments(given: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The shared options as arguments of `bench` and `meta_tune`."""
    from optuna_de.benchmarks import suite

    functions = specs.parse_values(given["functions"] or "")
    dims = specs.parse_values(given["dims"] or "") or given["dim"]
    arguments = {
        key: given[key] for key in ("max_evals", "runs", "seed", "tolerance", "jobs", "directory")
    }
    arguments["reuse"] = given["reuse"]
    arguments["problems"] = suite(given["suite"], functions, dims)
    with ExitStack() as stack:
        if given["scheduler"]:
            try:
                from distributed import Client
            except ImportError as error:
                raise ImportError(
                    '--scheduler needs Dask: pip install "dask[distributed]".'
                ) from error
            arguments["jobs"] = stack.enter_context(Client(given["scheduler"], timeout=10))
        tracker = open_tracker(given)
        try:
            yield arguments | {"tracker": tracker}
        except KeyboardInterrupt:
            command = f"the same command{' without --no-reuse' * (given['reuse'] is False)}"
            click.echo(f"\nThe finished runs are kept: {command} goes on from here.", err=True)
            raise


def _method(name: str, given: dict[str, Any]) -> Any:
    """Refuses a bad name or setting before a store or a cluster is opened."""
    from optuna_de.campaigns.methods import as_optimizer, as_sampler_maker
    from optuna_de.core.checks import check_choice
    from optuna_de.problems.suites import FUNCTIONS

    check_choice("suite", given["suite"], FUNCTIONS)
    return as_sampler_maker(name) if given["suite"] == "hpo" else as_optimizer(name)


class _ListingNames(click.Command):
    """Ends its help with the names that it takes, which only then are loaded."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        from optuna_de.algorithms.registry import ALGORITHMS, STANDALONE
        from optuna_de.campaigns.methods import OPTUNA_SAMPLERS
        from optuna_de.problems.suites import FUNCTIONS

        algorithms: dict[str, Iterable[str]] = {
            "every suite": ALGORITHMS,
            "hpo only": OPTUNA_SAMPLERS,
            "all but hpo": [name for name in STANDALONE if name not in ALGORITHMS],
        }
        with formatter.section("Algorithms"):
            formatter.write_dl([(where, ", ".join(names)) for where, names in algorithms.items()])
        with formatter.section("Functions"):
            formatter.write_dl([(suite, _listed(names)) for suite, names in FUNCTIONS.items()])


def _listed(names: Sequence[Any]) -> str:
    return f"{names[0]} to {names[-1]}" if isinstance(names, range) else ", ".join(names)


@click.command(cls=_ListingNames)
@click.option(
    "--algorithms",
    multiple=True,
    metavar="LIST",
    help="Names with settings, as in imde:k=4,jade.  "
    "[default: the nine of every suite; for hpo, imde,tpe,random]",
)
@_problem_options
def bench(algorithms: tuple[str, ...], **given: Any) -> None:
    """Compare optimizers on problems, or samplers on tuning tasks. Run it again to resume."""
    from optuna_de import benchmarks
    from optuna_de.algorithms.registry import ALGORITHMS

    defaults = ["imde", "tpe", "random"] if given["suite"] == "hpo" else ALGORITHMS
    names = [spelt(*each) for each in parse_algorithms(",".join(algorithms or defaults))]
    for name in names:
        _method(name, given)
    with _arguments(given) as arguments:
        campaign = benchmarks.bench(algorithms=names, **arguments)
    click.echo(f"{campaign}\n\nReport: {campaign.report}")
    click.echo(where_to_look(campaign.run_id, arguments["tracker"].link, given["tracking_uri"]))


@click.command("meta-tune", cls=_ListingNames)
@click.argument("algorithm")
@click.option(
    "--sweep", multiple=True, metavar="NAME=VALUES", help="A grid: k=1,2,4 or d_i=0:1:0.1."
)
@click.option("--search", multiple=True, metavar="NAME=LOW:HIGH", help="A range to search: k=1:10.")
@click.option("--trials", type=int, default=30, help="The settings that --search tries.")
@_problem_options
def meta_tune(
    algorithm: str, sweep: tuple[str, ...], search: tuple[str, ...], trials: int, **given: Any
) -> None:
    """Tune the settings of ALGORITHM, such as imde or de-edm:n=100.

    Repeat --sweep or --search for several settings; n is short for population_size.
    """
    from optuna_de import benchmarks

    default = _method(algorithm, given)
    grid = {name: specs.parse_values(text) for name, text in specs.parse_assignments(sweep).items()}
    space = {
        name: specs.parse_distribution(text, isinstance(default.settings().get(name), float))
        for name, text in specs.parse_assignments(search).items()
    }
    with _arguments(given) as arguments:
        tuning = benchmarks.meta_tune(
            algorithm, sweep=grid, search=space, n_trials=trials, **arguments
        )
    click.echo(f"{tuning}\n\nTable and picture: {tuning.folder}")
    click.echo(where_to_look(tuning.run_id, arguments["tracker"].link, given["tracking_uri"]))
