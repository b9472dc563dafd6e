"""A frame as an image. It is drawn at twice its size and reduced, which smooths the edges."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ehrx_gym.base.arrays import Array
from ehrx_gym.rendering.timeline import LENGTH, Slot, Timeline

WIDTH, HEIGHT = 720, 320
_SCALE = 2
_LEFT, _COLUMN = 84, 26
_ROWS = {"battery": 140, "harvest": 196, "sample": 228, "outcome": 260}  # the middle of each
_TOP, _BOTTOM, _BAR_BASE = 96, 278, 176
_INK, _FAINT, _BAND = "#22272e", "#8b949e", "#eef1f5"
_ENERGY, _SUN, _GOOD, _ACK, _DROP = "#7fb8a4", "#e69f00", "#009e73", "#0072b2", "#d55e00"

Box = tuple[float, float, float, float]


class _Canvas:
    def __init__(self) -> None:
        self.image = Image.new("RGB", (WIDTH * _SCALE, HEIGHT * _SCALE), "white")
        self._pen = ImageDraw.Draw(self.image)

    def box(self, box: Box, fill: str | None, outline: str | None = None) -> None:
        self._pen.rectangle([edge * _SCALE for edge in box], fill, outline, _SCALE)

    def dot(self, x: float, y: float, fill: str | None, outline: str | None = None) -> None:
        self._pen.ellipse([edge * _SCALE for edge in (x - 7, y - 7, x + 7, y + 7)], fill, outline, 2 * _SCALE)

    def text(
        self, x: float, y: float, text: str, size: int = 13, fill: str = _INK, anchor: str = "lm"
    ) -> None:
        self._pen.text((x * _SCALE, y * _SCALE), text, fill, _font(size), anchor)

    def tag(self, x: float, y: float, text: str, fill: str) -> None:
        self.box((x - 12, y - 9, x + 12, y + 9), fill)
        self.text(x, y, text, 10, "white", "mm")


def draw(timeline: Timeline) -> Array:
    """The state on top, and below it one column per slot; each packet has its own band."""
    canvas = _Canvas()
    _draw_state(canvas, timeline)
    for name, y in _ROWS.items():
        canvas.text(12, y, name, fill=_FAINT)
    for name, _ in timeline.sides[:1]:
        canvas.text(12, _BOTTOM + 7, name, fill=_FAINT)
    shaded = (timeline.decoded + timeline.dropped - timeline.held) % 2 == 0  # of the packet on the air
    following_is_new, highest = timeline.attempt == 0, max(timeline.highest_battery, 1)
    for column, slot in zip(range(LENGTH - 1, -1, -1), reversed(timeline.slots), strict=False):
        shaded ^= following_is_new
        following_is_new = slot.new_packet
        _draw_slot(canvas, timeline, slot, _LEFT + column * _COLUMN, shaded, highest)
    _draw_changes(canvas, timeline)
    _draw_legend(canvas)
    return np.array(canvas.image.reduce(_SCALE))


def _draw_state(canvas: _Canvas, timeline: Timeline) -> None:
    link = timeline.link
    title = ", ".join(
        [f"{link.protocol.replace('_', '-')} {'HARQ' if link.harq else 'ARQ'}", *timeline.further()]
    )
    canvas.text(12, 20, title, 16 if len(title) < 40 else 13)
    canvas.text(WIDTH - 12, 20, timeline.totals(), 14, anchor="rm")
    canvas.box((12, 46, 12 + 180 * timeline.battery / max(link.battery_capacity, 1), 72), _ENERGY)
    canvas.box((12, 46, 192, 72), None, _INK)
    canvas.box((192, 54, 197, 64), _INK)
    canvas.text(206, 59, f"{timeline.battery}/{link.battery_capacity}", 14)
    width = min(30, 180 / link.max_attempts)
    for attempt in range(link.max_attempts):
        fill = _BAND if attempt > timeline.attempt else _GOOD if timeline.held else _FAINT
        canvas.box((320 + attempt * width, 46, 320 + (attempt + 0.85) * width, 72), fill)
    canvas.text(328 + link.max_attempts * width, 59, timeline.packet(), 14)


def _draw_slot(
    canvas: _Canvas, timeline: Timeline, slot: Slot, left: int, shaded: bool, highest: int
) -> None:
    middle = left + _COLUMN / 2
    if shaded:
        canvas.box((left, _TOP, left + _COLUMN, _BOTTOM), _BAND)
    top = _BAR_BASE - 62 * slot.battery / highest
    canvas.box((left + 4, top, left + _COLUMN - 4, _BAR_BASE), _ENERGY)
    canvas.text(middle, top - 8, str(slot.battery), 10, _FAINT, "mm")
    if timeline.has_regimes:
        canvas.text(middle, _TOP - 8, f"m{slot.regime}", 10, _FAINT, "mm")
    if timeline.sides:
        canvas.text(middle, _BOTTOM + 7, str(slot.aux), 10, _FAINT, "mm")
    if slot.harvest:
        canvas.tag(middle, _ROWS["harvest"], f"+{slot.harvest}", _SUN)
    if slot.sampled:
        canvas.dot(middle, _ROWS["sample"], *((_GOOD, None) if slot.decoded else (None, _FAINT)))
    elif slot.invalid_action:
        canvas.text(middle, _ROWS["sample"], "?", 16, _DROP, "mm")
    if slot.acked or slot.dropped:
        canvas.tag(middle, _ROWS["outcome"], *(("ACK", _ACK) if slot.acked else ("drop", _DROP)))


def _draw_changes(canvas: _Canvas, timeline: Timeline) -> None:
    """A line after each slot that another link followed, with that link's index."""
    played = [*(slot.link_index for slot in timeline.slots), timeline.link_index]
    for column, (before, after) in enumerate(pairwise(played), LENGTH + 1 - len(timeline.slots)):
        if before != after:
            x = _LEFT + column * _COLUMN
            canvas.box((x - 0.5, _TOP - 12, x + 0.5, _BOTTOM), _INK)
            canvas.text(x, _TOP - 18, f"L{after}", 10, anchor="mm")


def _draw_legend(canvas: _Canvas) -> None:
    y = HEIGHT - 14
    canvas.dot(_LEFT + 7, y, _GOOD)
    canvas.text(_LEFT + 20, y, "decoded")
    canvas.dot(_LEFT + 107, y, None, _FAINT)
    canvas.text(_LEFT + 120, y, "bad channel")
    canvas.text(_LEFT + 227, y, "?", 16, _DROP, "mm")
    canvas.text(_LEFT + 238, y, "masked action")
    canvas.text(WIDTH - 12, y, "one column per slot, one band per packet", fill=_FAINT, anchor="rm")


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size * _SCALE)
