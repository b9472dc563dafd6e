"""How figures are headed and written, in the terminal and in the report alike."""

from collections.abc import Sequence
from typing import Any

from ehrx_baselines.scoring import Row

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
    "pdp_ratio": ("PDP / optimal", ".3f"),
    "seeds_within": ("seeds within", "d"),
    "slots": ("slots", ","),
    "seconds": ("CPU seconds", ".1f"),
}
_NAMES = {"snr_db": "SNR dB", "csi": "CSI", "harq": "HARQ"}  # of columns whose values need no format
_SUITE_2 = _COLUMNS | {
    "online_gap_closed": ("while learning", ".1%"),
    "gap_closed": ("at the end", ".1%"),
    "worst_gap_closed": ("worst end", ".1%"),
}
_BY_SUITE = {1: _COLUMNS, 2: _SUITE_2}


def heading(key: str, suite: int = 1) -> str:
    """The heading of a column."""
    if key in _BY_SUITE[suite]:
        return _BY_SUITE[suite][key][0]
    return _NAMES.get(key, key.replace("_", " ").replace("pdp", "PDP"))


def cell(row: Row, key: str, intervals: bool = True, suite: int = 1) -> str:
    """One value of a row, followed by its interval if the row has one."""
    text = _written(key, row.get(key), suite)
    return f"{text} {interval(row, key, suite)}".rstrip() if intervals else text


def interval(row: Row, key: str, suite: int = 1) -> str:
    """The interval of a value, or nothing."""
    if row.get(f"{key}_low") is None:
        return ""
    return f"[{_written(key, row[f'{key}_low'], suite)}, {_written(key, row[f'{key}_high'], suite)}]"


def present(rows: Sequence[Row], keys: Sequence[str]) -> list[str]:
    """Those of `keys` for which some row has a value."""
    return [key for key in keys if any(row.get(key) is not None for row in rows)]


def _written(key: str, value: Any, suite: int) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if key not in _BY_SUITE[suite]:
        return format(value, ".6g" if isinstance(value, float) else "")
    return format(value, f"z{form}" if (form := _BY_SUITE[suite][key][1])[0] == "." else form)  # no -0.0
