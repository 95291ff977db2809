"""The `optuna-de` command. Each subcommand imports what it needs late, so `--help` is quick."""

from __future__ import annotations

import os
from typing import Any

import click

from optuna_de import __version__
from optuna_de._support.missing import naming_missing_packages
from optuna_de.cli.bench import bench, meta_tune
from optuna_de.cli.predict import predict
from optuna_de.cli.tune import tune
from optuna_de.cli.ui import ui


class _Commands(click.Group):
    """Shows a refusal as one line. With OPTUNA_DE_TRACEBACK=1 it shows where it came from."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with naming_missing_packages("This command"):
                return super().invoke(ctx)
        except (ImportError, OSError, ValueError) as error:
            if os.environ.get("OPTUNA_DE_TRACEBACK") or isinstance(error, BrokenPipeError):
                raise
            raise click.ClickException(" ".join(str(error).split())) from error
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            ctx.exit(130)


@click.group(
    cls=_Commands,
    commands=[tune, predict, bench, meta_tune, ui],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__, prog_name="optuna-de")
def main() -> None:
    """Tune models with Differential Evolution, and compare and tune the algorithms."""
