"""What would make a device fit whose capacitor is too large. Each change that is named has been tried."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ehrx_baselines.studies.device import COSTS, Device
from ehrx_baselines.studies.trace_options import Reading
from ehrx_baselines.units import written
from ehrx_gym import Link


def remedies(device: Device, base: Link, reading: Reading | None) -> str:
    """The changes in words, for the middle of an error. `base` has the link's other fields."""
    if device.light and reading is None:
        return "give --trace again to learn whether fewer regimes or a coarser quantum would make it fit; "
    found, record = [], 0
    asked = len(device.edges) + 1
    for edits, edited in _coarser(device):
        regimes, link = 0, None
        while regimes < asked and (more := _link(edited, base, reading, regimes + 1)):
            regimes, link = regimes + 1, more
        if link and regimes > record:  # a coarser quantum is worth naming only if it keeps more regimes
            changes = edits + ([f"--regimes {regimes}"] if regimes < asked else [])
            found.append(f"{' and '.join(changes)} at {_size(edited, link)}")
            record = regimes
    for attempts in range(base.max_attempts - 1, 1, -1):
        if link := _link(device, base, reading, asked, max_attempts=attempts):
            found.append(f"--max-attempts {attempts} at {_size(device, link)}")
            break
    if not found:
        return "fewer regimes, fewer attempts or small costs as 0 would not make it fit; "
    return f"it fits with {'; or with '.join(found)}; as it stands, "


def _coarser(device: Device) -> Iterator[tuple[list[str], Device]]:
    """The device, and edits of its file that allow ever larger quanta."""
    yield [], device
    free, edits = replace(device, fixed_quantum=None), list[str]()
    if free.quantum != device.quantum:
        edits = ["no quantum in the device file"]
        yield edits, free
    costs = {name: getattr(device, name) for name in COSTS}
    for name in sorted(filter(costs.get, costs), key=costs.__getitem__)[:-1]:
        share = costs[name] / sum(costs.values())
        edits = [*edits, f'{name} = "0 J" ({share:.0%} of the costs)']
        free = replace(free, **dict[str, Any]({name: 0.0}))
        yield edits, free


def _link(device: Device, base: Link, reading: Reading | None, regimes: int, **fields: Any) -> Link | None:
    """The link with so many regimes, if there is one."""
    try:
        if reading is None:
            return device.link(replace(base, **fields))
        refit = replace(reading, device=device, settings=reading.settings | {"regimes": regimes})
        return device.link(replace(base, **fields), refit.fit(reading.trace.values).harvest)
    except ValueError:
        return None


def _size(device: Device, link: Link) -> str:
    return f"{math.prod(link.state_shape):,} states and a quantum of {written(device.quantum, 'J')}"
