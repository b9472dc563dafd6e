"""The commands of `ehrx`, in the order of its help."""

from importlib import metadata
from typing import Annotated

import typer

from ehrx_baselines.cli import (
    benchmarking,
    channel_fitting,
    comparing,
    devices,
    fitting,
    frontiers,
    plotting,
    policies,
    solving,
    training,
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(solving.solve)
app.command()(solving.evaluate)
app.command()(policies.show)
app.command()(policies.export)
app.command()(training.train)
app.command()(comparing.compare)
app.command()(frontiers.frontier)
app.command()(plotting.sweep)
app.command()(plotting.figures)
app.command()(benchmarking.benchmark)
app.command()(fitting.fit)
app.command()(channel_fitting.fit_channel)
app.command()(devices.device)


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
