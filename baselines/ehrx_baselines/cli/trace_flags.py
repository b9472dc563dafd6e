"""The flags for reading and fitting a trace."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from ehrx_baselines.cli.flags import panel_flag
from ehrx_gym import traces

_trace = functools.partial(panel_flag, "Trace")


def switch(name: str, help_text: str) -> Any:
    """A flag of the trace that takes no value."""
    return typer.Option(name, help=help_text, rich_help_panel="Trace")


@dataclass(frozen=True)
class ReadingFlags:
    """How a trace is read."""

    column: Annotated[str | None, _trace("The column's name, or its number from 0.")] = None
    missing: Annotated[str, _trace("Missing readings and steps: raise (default), zero, hold or drop.")] = (
        "raise"
    )
    where: Annotated[list[str] | None, _trace("Keep the rows with this value, as in node=3; repeatable.")] = (
        None
    )
    every: Annotated[str | None, _trace("Take the mean over each such time, as in 1min.")] = None
    signed: Annotated[bool, switch("--signed", "Keep negative readings; voltages and channels do.")] = False
    cumulative: Annotated[bool, switch("--cumulative", "The column is a running total.")] = False
    decimal: Annotated[str | None, _trace("The decimal mark, . or , where the file leaves it open.")] = None
    encoding: Annotated[str | None, _trace("The file's encoding, where the detected one is wrong.")] = None

    def read(self, path: Path) -> traces.Trace:
        """The trace in the file."""
        column = int(self.column) if self.column and self.column.isdecimal() else self.column
        pairs = [item.partition("=") for item in self.where or ()]
        where = {key.strip(): value for key, equals, value in pairs if equals}
        if len(where) < len(pairs):
            raise ValueError(
                f"--where takes column=value once for each column, as in node=3, got {self.where}"
            )
        same = {
            name: getattr(self, name) for name in ("decimal", "encoding", "every", "signed", "cumulative")
        }
        return traces.inspect_trace(path, column, self.missing, where=where, **same)


@dataclass(frozen=True)
class TraceFlags(ReadingFlags):
    """How a trace of a harvest is read and fitted."""

    mean_harvest: Annotated[float, _trace("Scale the readings to this mean, in quanta per slot (3.6).")] = 3.6
    regimes: Annotated[int, _trace("Regimes of the chain (4); 1 fits an i.i.d. law.")] = 4
    slots_per_reading: Annotated[int, _trace("How many slots one reading lasts (1).")] = 1
    quantity: Annotated[str, _trace("power (default), or voltage, which is squared.")] = "power"

    def read(self, path: Path) -> traces.Trace:
        """The trace in the file. A voltage keeps its sign."""
        return ReadingFlags.read(replace(self, signed=self.signed or self.quantity == "voltage"), path)

    @property
    def fitting(self) -> dict[str, Any]:
        """The keywords of `traces.fit_harvest`."""
        return {
            name: getattr(self, name) for name in ("mean_harvest", "regimes", "slots_per_reading", "quantity")
        }
