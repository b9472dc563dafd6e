"""The flags for reading and fitting a trace."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from ehrx_baselines.cli.flags import panel_flag
from ehrx_gym import traces

_trace = functools.partial(panel_flag, "Trace")


@dataclass(frozen=True)
class TraceFlags:
    """How a trace is read and fitted."""

    column: Annotated[str | None, _trace("The column's name, or its number from 0.")] = None
    missing: Annotated[str, _trace("Missing readings: raise (default), zero, hold or drop.")] = "raise"
    mean_harvest: Annotated[float, _trace("Scale the readings to this mean, in quanta per slot (3.6).")] = 3.6
    regimes: Annotated[int, _trace("Regimes of the chain (4); 1 fits an i.i.d. law.")] = 4
    slots_per_reading: Annotated[int, _trace("How many slots one reading lasts (1).")] = 1
    quantity: Annotated[str, _trace("power (default), or voltage, which is squared.")] = "power"
    decimal: Annotated[str | None, _trace("The decimal mark, . or , where the file leaves it open.")] = None
    encoding: Annotated[str | None, _trace("The file's encoding, where the detected one is wrong.")] = None

    def read(self, path: Path) -> traces.Trace:
        """The trace in the file."""
        column = int(self.column) if self.column and self.column.isdecimal() else self.column
        return traces.inspect_trace(path, column, self.missing, decimal=self.decimal, encoding=self.encoding)

    @property
    def fitting(self) -> dict[str, Any]:
        """The keywords of `traces.fit_harvest`."""
        return {
            name: getattr(self, name) for name in ("mean_harvest", "regimes", "slots_per_reading", "quantity")
        }
