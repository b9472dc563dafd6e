"""Reading a trace with the options that a device's link records about its own.

Some of those describe that one file: a column's number, its layout, the length of a reading. On another file,
what that file shows goes first where it is sure to be right, and otherwise a difference is warned of.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ehrx_baselines.studies.device import Light
from ehrx_baselines.wording import option

if TYPE_CHECKING:
    from ehrx_gym.traces import Trace

_Reader: TypeAlias = Callable[[dict[str, Any]], "Trace"]
_LAYOUT = ("time", "step", "decimal", "encoding")


def read_like(
    light: Light, path: Path, given: dict[str, Any], read: _Reader
) -> tuple[dict[str, Any], "Trace"]:
    """The `given` options over the recorded ones that suit the file, and the trace that they `read`."""
    kept = {name: value for name, value in light.reading.items() if name not in given}
    if any(name in given and given[name] != light.reading.get(name) for name in ("every", "step")):
        kept.pop("slots_per_reading", None)  # it was the length of another reading
    trace = None
    if light.name and "column" not in given:
        with suppress(ValueError):  # it has no column of that name
            trace = read(kept | given | {"column": light.name})
            kept |= {"column": light.name} if str(kept.get("column")).isdecimal() else {}
    trace = trace or read(kept | given)
    if float(trace.values.mean()) != light.mean_reading or light.step not in (None, trace.step):
        doubts = [*_other_column(light, trace, kept, given), *_other_layout(trace, kept, given, read)]
        if "slots_per_reading" in kept and trace.step not in (None, light.step):
            doubts.append(
                f"its own time step sets the slots per reading, in place of {kept.pop('slots_per_reading')}"
            )
        for doubt in doubts:
            warnings.warn(f"{path} is not the trace that the link records, and {doubt}", stacklevel=1)
    return kept | given, trace


def _other_column(light: Light, trace: "Trace", kept: dict[str, Any], given: dict[str, Any]) -> Iterator[str]:
    from ehrx_gym.traces.reading.headers import name_key  # its package loads pandas

    if "column" in given or name_key(trace.name or "") == name_key(light.name or ""):
        return
    if light.name or str(kept.get("column")).isdecimal():
        was = repr(light.name) if light.name else f"number {kept['column']}"
        yield (
            f"its column {trace.name or trace.column!r} stands in for the column {was}; if it is the same "
            f"quantity in the same unit, name it with {option('column')}"
        )


def _other_layout(
    trace: "Trace", kept: dict[str, Any], given: dict[str, Any], read: _Reader
) -> Iterator[str]:
    if not (layout := [name for name in _LAYOUT if name in kept]):
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            own = read(kept | given | dict.fromkeys(layout) | {"column": trace.column})
    except ValueError:  # it needs them too
        return
    if own.step not in (None, trace.step) or not np.array_equal(own.values, trace.values):
        yield f"it reads otherwise without the recorded {' and '.join(map(option, layout))}; give its own"
