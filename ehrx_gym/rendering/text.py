"""A frame as plain text."""

from collections.abc import Callable

from ehrx_gym.rendering.timeline import Slot, Timeline

_BAR = 15
_LEGEND = "| new packet   D decoded   x bad channel   A ACK   ! dropped   ? masked action"


def draw(timeline: Timeline) -> str:
    """The state on top, and below it one column per slot."""
    capacity = timeline.link.battery_capacity
    filled = round(_BAR * timeline.battery / max(capacity, 1))
    rows: dict[str, Callable[[Slot], object]] = {
        "regime": lambda slot: slot.regime,
        "battery": lambda slot: slot.battery,
        "sample": lambda slot: (
            "D" if slot.decoded else "x" if slot.sampled else "?" if slot.invalid_action else "."
        ),
        "end": lambda slot: "A" if slot.acked else "!" if slot.dropped else ".",
        "harvest": lambda slot: slot.harvest or ".",
    }
    state = f"battery [{'#' * filled:.<{_BAR}}] {timeline.battery}/{capacity}   {timeline.packet()}"
    if timeline.has_regimes:
        state += f"   regime {timeline.regime}"
    else:
        del rows["regime"]
    width = max([len(str(capacity)), *(len(str(slot.harvest)) for slot in timeline.slots)])
    lines = [
        f"{name:8}"
        + "".join(f"{'|' if slot.new_packet else ' '}{cell(slot):>{width}}" for slot in timeline.slots)
        for name, cell in rows.items()
    ]
    return "\n".join([timeline.totals(), state, *lines, _LEGEND]) + "\n"
