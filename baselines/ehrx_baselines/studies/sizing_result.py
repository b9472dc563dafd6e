"""The result of sizing a capacitor: its table, its figure, its files, and what it says in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ehrx_baselines import display, outputs, units
from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row
from ehrx_baselines.tables import Table
from ehrx_gym.base import files
from ehrx_gym.base.arrays import Floats

_SHOWN = ("capacitor_farads", "pdp", "throughput", "outage", "longest_drop_run", "ack_volts", "enough")
_MOST_SHOWN, _APART = 8, 1.3  # rows, and the least ratio between two that are only there for the trend


@dataclass(frozen=True, repr=False, eq=False)
class Sizing(display.Displayed):
    """The least capacitor for a device on a log, as `size` returns it.

    Printing it shows the table and the answer, and a notebook also shows its figure.

    Attributes:
        least: The row of `table` with the least capacitor that is enough, as a dict, or None if none is. It
            also has `standard_farads`, the next value of the E6 series, and `threshold_volts`. That is a dict
            of the voltages from which the rule samples ("sample") and, if it ever chooses to, acknowledges
            ("ack").
        reason: Why no capacitor is enough, in words, or None if one is.
        harvester_factor: The factor by which the harvester is too small, if that is the reason, or else None.

    Example:
        >>> from pathlib import Path
        >>> from ehrx_baselines import size
        >>> lines = ['slot="1 min"', 'sample="1 mJ"', 'decode="0 J"', 'feedback="0 J"', 'harvester="1 uW"']
        >>> _ = Path("sensor.toml").write_text("\\n".join([*lines, 'voltage=["2 V", "3 V"]']))
        >>> _ = Path("day.csv").write_text("lux\\n500\\n0\\n")
        >>> result = size("sensor.toml", "day.csv", 0.01, trace_options={"step": "12h"})
        >>> print(result.least, result.reason[:88])
        None Even with unlimited energy, the channel and 4 attempts for a packet cannot reach a PDP b
    """

    least: Row | None
    reason: str | None
    harvester_factor: float | None
    _rows: list[Row]
    _voltages: tuple[Floats, Floats]  # seconds and volts, with the least capacitor or else the best
    _runs: int
    _record: Row

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each capacitor that was tried, and the columns of size.csv.

        `capacitor_farads` rises from row to row, and `enough` says whether the goal is met. `pdp` (the packet
        drop probability) and `throughput` have their 95% intervals in the columns that end in `_low` and
        `_high`. `outage` is the share of slots in which no packet can be afforded, and `longest_drop_run` the
        most packets that any run dropped in a row. The rule samples from `sample_volts`, and acknowledges
        from `ack_volts`, which is missing if it never chooses to.
        """
        return pd.DataFrame(self._rows)

    @property
    def document(self) -> Row:
        """The result as plain data.

        :meta private:
        """
        answer = {"least": self.least, "reason": self.reason, "harvester_factor": self.harvester_factor}
        return answer | {"rows": self._rows, "runs": self._runs, **self._record}

    @style.styled()
    def figure(self) -> Figure:
        """Draw the packet drop probability (PDP) against the capacitor, and the voltage through the log.

        The voltage is that of one run with the least capacitor or, if none is enough, with the best.

        Returns:
            A new Matplotlib figure. Its `savefig` writes it to a file.
        """
        figure = style.new_figure(style.PAGE_WIDTH, 2.9)
        left, right = figure.subplots(1, 2, width_ratios=[2, 3])
        chosen, limit = (
            self.least or min(self._rows, key=lambda row: row["pdp"]),
            self._record["settings"]["max_pdp"],
        )
        table = pd.DataFrame(
            [row for row in self._rows if row["capacitor_farads"] >= chosen["capacitor_farads"] / 300]
        )
        farads, pdp, low, high = table[["capacitor_farads", "pdp", "pdp_low", "pdp_high"]].to_numpy().T
        left.fill_between(farads, low, high, color=style.BLUE, alpha=0.2, linewidth=0)
        left.plot(farads, pdp, ".-", color=style.BLUE, linewidth=1)
        left.axhline(limit, color=style.INK, linestyle=":", linewidth=1, label=f"PDP {limit:g}")
        name = f"{'least' if self.least else 'best'}: {_farads(chosen)}"
        left.plot(chosen["capacitor_farads"], chosen["pdp"], "o", color=style.RED, label=name)
        left.set(xlabel="capacitor", ylabel="PDP")
        style.log_if_wide(left.xaxis, "F")
        style.log_if_wide(left.yaxis)
        (seconds, volts), (empty, full) = self._voltages, self._record["device"]["voltage"]
        length, unit = units.time_unit(seconds[-1] / 2)
        right.plot(seconds / length, volts, color=style.BLUE, linewidth=0.8)
        if chosen["ack_volts"] is not None:
            right.axhline(
                chosen["ack_volts"], color=style.GREEN, linestyle="--", linewidth=1, label="ACK threshold"
            )
        right.set(xlabel=f"time into the log ({unit})", ylabel=f"voltage at {_farads(chosen)} (V)")
        right.set_ylim(empty + (full - empty) * np.array([-0.03, 1.03]))
        right.margins(x=0)
        figure.legend(loc="outside lower center", ncols=3)
        return figure

    def save(self, folder: files.PathLike) -> None:
        """Write the table in size.csv, the whole result in size.json and the figure in size.png.

        Args:
            folder: The folder to write in, or a figure's file, as for `Sweep.save`.

        Raises:
            ValueError: When the folder cannot be written.
        """
        place = outputs.destination(folder, "size")
        style.save_with_table(self.figure(), place, self._rows, self.document, self._record)

    def _parts(self) -> Sequence[Table | str]:
        settings, marked = self._record["settings"], self.least or {}
        goal = f"a PDP of at most {settings['max_pdp']:g}"
        goal += f" and a throughput of at least {floor:g}" if (floor := settings["min_throughput"]) else ""
        wanted = [marked.get("capacitor_farads"), marked.get("standard_farads")]
        shown = [row for row in self._rows if row["capacitor_farads"] in wanted]
        for row in self._rows[::-1]:
            if len(shown) < _MOST_SHOWN and all(
                abs(math.log(row["capacitor_farads"] / each["capacitor_farads"])) > math.log(_APART)
                for each in shown
            ):
                shown.append(row)
        shown = [row | {"ack_volts": row["ack_volts"] and _to_millivolts(row["ack_volts"])} for row in shown]
        table = Table(sorted(shown, key=lambda row: row["capacitor_farads"]), _SHOWN, intervals=False)
        if self.least is None:
            return [table, f"No capacitor is enough for {goal}. {self.reason}"]
        return [table, *self._verdict(self.least, goal)]

    def _verdict(self, least: Row, goal: str) -> list[str]:
        standard = units.written(least["standard_farads"], "F")
        if not next(
            row["enough"] for row in self._rows if row["capacitor_farads"] == least["standard_farads"]
        ):
            standard += ", but that one misses the goal"
        volts = {name: _to_millivolts(each) for name, each in least["threshold_volts"].items()}
        acks = "Never acknowledge"
        if "ack" in volts:
            acks = f"From {volts['ack']:.3f} V, acknowledge a decoded packet, except on its last attempt"
        elif self._record["link"]["protocol"] == "non_adaptive":
            acks = "Acknowledge every decode at once"
        return [
            f"The least capacitor for {goal} is {_farads(least)}. The next standard (E6) size is {standard}.",
            f"The rule for {_farads(least)}: from {volts['sample']:.3f} V, sample while the packet is not "
            f"decoded. {acks}.",
            f"In {self._runs} replays, the PDP is {least['pdp']:.4g} (95% interval {least['pdp_low']:.4g} "
            f"to {least['pdp_high']:.4g}) and the throughput {least['throughput']:.4g} packets per slot. "
            f"The outage is {least['outage']:.2%} of the slots, and the longest run of drops is "
            f"{least['longest_drop_run']:,}.",
        ]


def _farads(row: Row) -> str:
    return units.written(row["capacitor_farads"], "F", 3, ROUND_CEILING)


def _to_millivolts(volts: float) -> float:
    """Rounded up, so that the energy for what a threshold allows is still there."""
    return math.ceil(volts * 1000 - 1e-9) / 1000
