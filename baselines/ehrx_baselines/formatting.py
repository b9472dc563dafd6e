"""How figures are headed and written, in the terminal and in the report alike."""

from collections.abc import Sequence
from typing import Any

from ehrx_baselines.scoring import Row

_COLUMNS = {  # key: heading, format
    "pdp": ("PDP", "#.4g"),
    "throughput": ("throughput", ".5f"),
    "predicted_pdp": ("predicted PDP", "#.4g"),
    "predicted_throughput": ("predicted throughput", ".5f"),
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


def heading(key: str) -> str:
    """The heading of a column."""
    return _COLUMNS[key][0] if key in _COLUMNS else key.replace("_", " ").replace("pdp", "PDP")


def cell(row: Row, key: str, intervals: bool = True) -> str:
    """One value of a row, followed by its interval if the row has one."""
    text = _written(key, row.get(key))
    if intervals and f"{key}_low" in row:
        return f"{text} [{_written(key, row[f'{key}_low'])}, {_written(key, row[f'{key}_high'])}]"
    return text


def present(rows: Sequence[Row], keys: Sequence[str]) -> list[str]:
    """Those of `keys` for which some row has a value."""
    return [key for key in keys if any(row.get(key) is not None for row in rows)]


def _written(key: str, value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, _COLUMNS[key][1] if key in _COLUMNS else ".6g" if isinstance(value, float) else "")
