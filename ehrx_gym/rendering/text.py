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
        "link": lambda slot: slot.link_index,
        "regime": lambda slot: slot.regime,
        **{name: lambda slot: slot.aux for name, _ in timeline.sides[:1]},
        "battery": lambda slot: slot.battery,
        "sample": lambda slot: (
            "D" if slot.decoded else "x" if slot.sampled else "?" if slot.invalid_action else "."
        ),
        "end": lambda slot: "A" if slot.acked else "!" if slot.dropped else ".",
        "harvest": lambda slot: slot.harvest or ".",
    }
    state = f"battery [{'#' * filled:.<{_BAR}}] {timeline.battery}/{capacity}   {timeline.packet()}"
    state = "   ".join([state, *timeline.further()])
    if not timeline.has_regimes:
        del rows["regime"]
    if len(timeline.links) == 1:
        del rows["link"]
    width = max(
        [
            len(str(timeline.highest_battery)),
            *(len(str(max(slot.harvest, slot.regime, slot.aux, slot.link_index))) for slot in timeline.slots),
        ]
    )
    margin = max(map(len, rows)) + 1
    lines = [
        f"{name:{margin}}"
        + "".join(f"{'|' if slot.new_packet else ' '}{cell(slot):>{width}}" for slot in timeline.slots)
        for name, cell in rows.items()
    ]
    return "\n".join([timeline.totals(), state, *lines, _LEGEND]) + "\n"
