"""The commands of `ehrx`, in the order of its help. Each is a function in the file of its name."""

import importlib
from importlib import metadata
from typing import Annotated

import typer

from ehrx_baselines.cli import flags

_NAMES = "solve evaluate show export train compare frontier sweep figures benchmark fit fit_channel device"

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _name in _NAMES.split():
    app.command()(flags.with_groups(getattr(importlib.import_module(f"{__package__}.{_name}"), _name)))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ehrx-gym {metadata.version('ehrx-gym')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """An energy-harvesting ARQ receiver: its exact optimum, and agents scored against it."""
