"""The commands of `ehrx`, in the order of its help. Each is a function in the file of its name."""

import importlib
from typing import Annotated

import typer

import ehrx_gym
from ehrx_baselines.cli import flags, help_page

_NAMES = (
    "solve evaluate show export train compare frontier sweep figures benchmark fit fit_channel size device"
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _name in _NAMES.split():
    _function = getattr(importlib.import_module(f"{__package__}.{_name}"), _name)
    app.command(cls=help_page.Command)(flags.with_groups(_function))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ehrx-gym {ehrx_gym.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Solve the model of an energy-harvesting radio receiver exactly, and score agents against the optimum.

    Run ehrx COMMAND --help for a command's flags and examples.
    """
