"""The diagram of docs/introduction.md: nine slots of the default link, as the environment plays them.

python scripts/draw_slots.py docs/images
"""

import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ehrx_baselines.plots import style
from ehrx_gym import ENV_ID, Action

IDLE, ACK, SAMPLE, SAMPLE_ACK = Action
ACTIONS = (SAMPLE_ACK, SAMPLE_ACK, IDLE, SAMPLE, ACK, IDLE, IDLE, SAMPLE_ACK, SAMPLE_ACK)
HARVESTS = (6, 0, 6, 0, 0, 0, 6, 0, 6)
DECODES = [1, 3]  # the slots in which the text has a good channel
LABELS = {IDLE: "idle", ACK: "ACK", SAMPLE: "sample", SAMPLE_ACK: "sample\n+ ACK"}

Slot = dict[str, Any]


def played(seed: int) -> list[Slot]:
    env = gym.make(ENV_ID, harvest_trace=[0, *HARVESTS])
    state, slots = env.reset(seed=seed, options={"state": (9, 0, 0)})[0], []
    for action in ACTIONS:
        following, reward, _, _, info = env.step(action)
        slots.append(info | {"battery": state[0], "attempt": state[1], "action": action, "reward": reward})
        state = following
    return slots


def as_the_text_says(slots: list[Slot]) -> bool:
    decodes = [index for index, slot in enumerate(slots) if slot["decoded"]]
    return decodes == DECODES and not any(slot["invalid_action"] for slot in slots)


def outcome(slot: Slot) -> tuple[str, str]:
    """What came of a slot, and its colour."""
    if slot["dropped"]:
        return "bad:\ndropped", style.RED
    if slot["decoded"]:
        return "good:\ndecoded", style.GREEN
    return ("bad", style.ORANGE) if slot["action"] >= SAMPLE else ("", "white")


def cell(axes: Axes, column: int, row: float, text: str, colour: str = "white") -> None:
    axes.add_patch(Rectangle((column - 0.47, row - 0.44), 0.94, 0.88, color=colour, alpha=0.25, linewidth=0))
    axes.text(column, row, text, ha="center", va="center")


@style.styled()
def diagram(slots: list[Slot]) -> Figure:
    figure = style.new_figure(7, 3.9)
    axes, packet = figure.subplots(), -1
    rows: dict[str, float] = {
        "slot": 0,
        "packet\nand attempt": 1,
        "battery at\nthe start": 2.75,
        "action": 4.5,
    }
    rows |= {"channel": 5.5, "energy\nspent": 6.5, "harvest": 7.4, "reward": 8.3}
    for column, slot in enumerate(slots):
        packet += slot["new_packet"]
        contents = [
            (str(column + 1), "white"),
            (f"{'ABC'[packet]}{slot['attempt'] + 1}", (style.SKY, style.PINK)[packet % 2]),
            ("", "white"),
            (LABELS[slot["action"]], style.GREY),
            outcome(slot),
            (str(slot["energy_spent"]), "white"),
            (str(slot["energy_harvested"]), "white"),
            (f"{slot['reward']:+.0f}".replace("+0", "0").replace("-", "−"), "white"),
        ]
        for row, content in zip(rows.values(), contents, strict=True):
            cell(axes, column, row, *content)
        height = slot["battery"] / 7
        axes.bar(column, -height, 0.5, bottom=3.9, color=style.BLUE, zorder=2)
        axes.text(column, 3.85 - height, str(slot["battery"]), ha="center", va="bottom")
    axes.set(xlim=(-0.55, len(slots) - 0.45), ylim=(8.8, -0.5), xticks=[], frame_on=False)
    axes.set_yticks(list(rows.values()), list(rows), weight="bold")
    axes.tick_params(length=0)
    axes.grid(visible=False)
    return figure


if __name__ == "__main__":
    run = next(filter(as_the_text_says, map(played, range(10_000))))
    (Path(sys.argv[1]) / "slots.png").write_bytes(style.encoded(diagram(run), "png", dpi=170))
