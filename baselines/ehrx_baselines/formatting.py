"""How metrics are headed and written, in the terminal and in the report alike."""

from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING
from typing import Any

from ehrx_baselines import units
from ehrx_baselines.scoring import Row
from ehrx_gym.scoring.references import misses_floor

WIDTH = 80  # of the terminal's tables and notes
UNDER_THE_FLOOR = "* Misses the throughput floor (for a mean, in some seed), so may look too good."
SCORES = (
    *("policy", "seed", "pdp", "throughput", "reward", "regret"),
    *("gap_closed", "shortfall", "pdp_ratio", "seconds"),
)
REPLAYED = ("pdp", "predicted_pdp", "throughput", "predicted_throughput")
_COLUMNS = {  # key: heading, format
    "pdp": ("PDP", "#.4g"),
    "throughput": ("throughput", ".5f"),
    "predicted_pdp": ("predicted PDP", "#.4g"),
    "predicted_throughput": ("predicted throughput", ".5f"),
    "max_throughput": ("max throughput", ".5f"),
    "myopic_pdp": ("myopic PDP", "#.4g"),
    "myopic_throughput": ("myopic throughput", ".5f"),
    "reward": ("reward", ".5f"),
    "regret": ("regret", ".5f"),
    "gap_closed": ("gap closed", ".2%"),
    "worst_gap_closed": ("worst seed", ".2%"),
    "shortfall": ("shortfall", ".4f"),
    "worst_shortfall": ("worst shortfall", ".4f"),
    "pdp_ratio": ("PDP / optimal", ".3f"),
    "seeds_within": ("seeds within", "d"),
    "outage": ("outage", ".2%"),
    "longest_drop_run": ("longest drop run", ","),
    "ack_volts": ("ACK from (V)", ".3f"),
    "slots": ("slots", ","),
    "seconds": ("CPU seconds", ".1f"),
}
_TRIAL_COLUMNS = {
    "online_gap_closed": ("while learning", ".1%"),
    "gap_closed": ("at the end", ".1%"),
    "worst_gap_closed": ("worst end", ".1%"),
    "worst_family": ("worst family while learning", "s"),
    "online_shortfall": ("shortfall while learning", ".4f"),
    "shortfall": ("final shortfall", ".4f"),
    "floor_held_share": ("ends on the floor", ".0%"),
}
# Of columns whose values need no format:
_NAMES = {"snr_db": "SNR dB", "csi": "CSI", "harq": "HARQ", "capacitor_farads": "capacitor"}


class Columns:
    """The heading and the format of each known column."""

    def __init__(self, known: Mapping[str, tuple[str, str]]) -> None:
        self._known = known

    def heading(self, key: str) -> str:
        """The heading of a column."""
        if key in self._known:
            return self._known[key][0]
        return _NAMES.get(key, key.replace("_", " ").replace("pdp", "PDP"))

    def cell(self, row: Row, key: str, intervals: bool = True) -> str:
        """One value of a row, followed by its interval if the row has one."""
        if key == "pdp_ratio" and row.get(key) is not None and misses_the_floor(row):
            return "missed*"
        text = self._written(key, row.get(key)) + ("*" if is_flattered(row, key) else "")
        return f"{text} {self.interval(row, key)}".rstrip() if intervals else text

    def interval(self, row: Row, key: str) -> str:
        """The interval of a value, or nothing."""
        if row.get(f"{key}_low") is None:
            return ""
        return f"[{self._written(key, row[f'{key}_low'])}, {self._written(key, row[f'{key}_high'])}]"

    def _written(self, key: str, value: Any) -> str:
        if value is None:
            return "-"
        if isinstance(value, bool):
            return "yes" if value else "no"
        if key == "capacitor_farads":
            return units.written(value, "F", 3, ROUND_CEILING)
        if key not in self._known:
            return format(value, ".6g" if isinstance(value, float) else "")
        return format(value, f"z{form}" if (form := self._known[key][1])[0] == "." else form)  # no -0.0


PLAIN, OF_TRIALS = Columns(_COLUMNS), Columns(_COLUMNS | _TRIAL_COLUMNS)
heading, cell = PLAIN.heading, PLAIN.cell


def misses_the_floor(row: Row, shortfall: str = "shortfall") -> bool:
    """Whether a row's policy is further under its floor than a learner is allowed."""
    short, throughput = row.get(shortfall), row.get("throughput", 1.0)  # a mean over many links has none
    return row.get("floor_held") is False or bool(short and misses_floor(throughput, throughput + short))


def is_flattered(row: Row, key: str) -> bool:
    """Whether a value may be as good as it is only because a policy, or a seed of it, is under the floor."""
    if key == "myopic_pdp":
        return row.get("myopic_feasible") is False
    if key not in ("pdp", "pdp_ratio", "regret") or row.get(key) is None:
        return False
    beats_the_optimum = round(row.get("pdp_ratio") or 1, 3) < 1
    return misses_the_floor(row) or misses_the_floor(row, "worst_shortfall") or beats_the_optimum


def name_in_figure(name: str, rows: Sequence[Row]) -> str:
    """A policy's name, which says so if the policy of any of its `rows` misses the floor."""
    return f"{name} (misses the floor)" if any(map(misses_the_floor, rows)) else name


def marked(row: Row) -> str:
    """The name of a row of the ranking, with a mark if its scores are published ones."""
    return f"{row['policy']} †" if row["published"] else str(row["policy"])


def worst_family(row: Row) -> str:
    """The worst family of a row of the ranking, with its score."""
    return f"{row['worst_family']}: {row['worst_family_gap_closed']:z.1%}"


def present(rows: Sequence[Row], keys: Sequence[str]) -> list[str]:
    """Those of `keys` for which some row has a value."""
    return [key for key in keys if any(row.get(key) is not None for row in rows)]
