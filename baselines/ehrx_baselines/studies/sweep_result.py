"""The result of a sweep: its table, its figure, its files, and what it says in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from ehrx_baselines import display, formatting, outputs, units
from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies import series as ranges
from ehrx_baselines.studies import series_plots as plots
from ehrx_baselines.tables import Table
from ehrx_gym.base import files
from ehrx_gym.scoring.references import misses_floor

_EXACT = ("pdp", "throughput", "certified", "max_throughput", "myopic_pdp", "myopic_throughput")


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(display.Displayed):
    """The optimum at each value of a parameter, as `sweep` returns it.

    Printing it shows the table, and a notebook also shows its figure.

    Example:
        >>> from ehrx_baselines import sweep
        >>> swept = sweep(None, "battery-capacity", [10, 15, 20], max_pdp=0.03)
        >>> swept.table.pdp.round(3).tolist()
        [0.036, 0.016, 0.014]
        >>> swept.least.battery_capacity.tolist()
        [15]
    """

    parameter: str
    title: str
    settings: list[Row]  # what sets each series apart
    curves: list[list[Row]]  # the rows of each series
    max_pdp: float | None
    record: Row

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each value in each series, and the columns of sweep.csv.

        Each parameter that varies has a column, named with underscores. `feasible` says whether any policy
        meets the floor. `pdp` (the packet drop probability), `throughput` and `certified` describe the
        optimum, and `max_throughput` is the highest throughput of any policy. `myopic_pdp`,
        `myopic_throughput` and `myopic_feasible` describe the myopic policy.

        A trace adds `replayed_pdp` and `replayed_throughput`, with 95% intervals in the columns that end in
        `_low` and `_high`. Varying a device's battery adds `capacitor_farads`.
        """
        return pd.DataFrame(self.rows)

    @property
    def least(self) -> pd.DataFrame:
        """A DataFrame with, for each series, the row of the least value that meets `max_pdp`.

        The value is missing for a series in which none does. The table is empty without `max_pdp`.
        """
        return pd.DataFrame(self.record.get("least"))

    @property
    def rows(self) -> list[Row]:
        """The rows of all series.

        :meta private:
        """
        return [row for own in self.curves for row in own]

    def figure(self) -> Figure:
        """Draw the packet drop probability (PDP) and the throughput against the parameter.

        Returns:
            A new Matplotlib figure. Its `savefig` writes it to a file.
        """
        curves = [list(map(self._judged, own)) for own in self.curves]
        return plots.sweep(self.parameter, self.settings, curves, self.max_pdp)

    def save(self, folder: files.PathLike) -> None:
        """Write the table in sweep.csv, the settings in sweep.json and the figure in sweep.png.

        Args:
            folder: The folder to write in. It is made if it does not exist. An earlier file that differs is
                kept as NAME.before-DATE-TIME.SUFFIX. A name that ends in .png, .pdf or .svg is that of the
                figure, and the other files go in a folder of that name without the suffix.

        Raises:
            ValueError: When the folder cannot be written.
        """
        place = outputs.destination(folder, "sweep")
        style.save_with_table(self.figure(), place, self.rows, self.record, self.record)

    def _judged(self, row: Row) -> Row:
        """The row, with whether its replay kept to the floor, which binds only the prediction."""
        if row.get("replayed_throughput") is None:
            return row
        floor = row.get("min_throughput", self.record["settings"]["min_throughput"])
        return row | {"floor_held": not misses_floor(row["replayed_throughput"], floor)}

    def _parts(self) -> Sequence[Table | str]:
        replayed, parts = "replayed_pdp" in self.rows[0], list[Table | str]()
        for setting, rows in zip(self.settings, self.curves, strict=True):
            shown = [dict(self._judged(row)) for row in rows]
            for row in shown:
                for key in ("pdp", "throughput") if replayed else ():
                    row[key], row[f"predicted_{key}"] = row[f"replayed_{key}"], row[key]
            exact = _EXACT[:-1] if "capacitor_farads" in shown[0] else _EXACT  # as many as fit in one table
            parts += [f"{ranges.label(setting)}:"] if setting else []
            parts += [
                Table(
                    shown, (self.parameter, "capacitor_farads", *(formatting.REPLAYED if replayed else exact))
                )
            ]
        if replayed:
            parts.append("PDP and throughput are replayed (simulated); sweep.csv has their intervals.")
        if not all(row["feasible"] for row in self.rows):
            parts.append("A dash marks a floor that no policy reaches.")
        answers = zip(self.settings, self.record.get("least", ()), strict=False)
        return parts + [self._verdict(setting, self._judged(answer), replayed) for setting, answer in answers]

    def _verdict(self, setting: Row, answer: Row, replayed: bool) -> str:
        """The least value that meets `max_pdp`, in words."""
        start, name = f"{ranges.label(setting)}: " if setting else "", ranges.words(self.parameter)
        goal = f"{'replayed ' if replayed else ''}PDP of at most {self.max_pdp:g}"
        if answer[self.parameter] is None:
            return f"{start}No {name} among these has a {goal}."
        text = f"{start}The least {name} with a {goal} is {answer[self.parameter]}"
        if "capacitor_farads" in answer:
            text += f": a capacitor of {units.written(answer['capacitor_farads'], 'F')}"
        if answer.get("replayed_pdp_high", 0) > self.max_pdp:
            text += f", though the 95% interval reaches {answer['replayed_pdp_high']:.4g}"
        if answer.get("floor_held") is False:
            text += f". Its replayed throughput of {answer['replayed_throughput']:.4g} misses the floor"
        return f"{text}."
