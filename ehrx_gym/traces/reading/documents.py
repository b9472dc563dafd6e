"""Sheets, JSON and MATLAB variables as lines of CSV, so that one reader serves every format."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ehrx_gym.traces.reading import text
from ehrx_gym.traces.reading.cells import Kind, kind_of
from ehrx_gym.traces.reading.headers import name_key

_EPW_NAMES = (
    "year month day hour minute flags temp_air temp_dew relative_humidity atmospheric_pressure etr etrn "
    "ghi_infrared ghi dni dhi global_hor_illum direct_normal_illum diffuse_horizontal_illum "
    "zenith_luminance wind_direction wind_speed total_sky_cover opaque_sky_cover visibility ceiling_height "
    "present_weather_observation present_weather_codes precipitable_water aerosol_optical_depth snow_depth "
    "days_since_last_snowfall albedo liquid_precipitation_depth liquid_precipitation_quantity"
)
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NEEDS_QUOTES = re.compile(r'[,"\r\n]|^\s*[#%/]')  # or it would pass for a comment
_ASIDES = ("//", "#", "```")
_FEW = 32  # a list of so few objects may be a list of series
_MOST_CELLS = 1 << 26


@dataclass(frozen=True)
class Part:
    """Lines that may hold a table. Some formats fix its separator, and some its names too.

    `skipped` counts the records that are not among the lines, and `warning` says what was done to the others.
    """

    label: str
    lines: list[str]
    separator: str | None = None
    names: list[str] | None = None
    skipped: int = 0
    warning: str | None = None


def sheet(label: str, rows: Iterable[Sequence[Any]], names: list[str] | None = None) -> Part:
    """Rows of values. Without `names`, any header is among the rows."""
    return Part(label, [",".join(map(_cell, row)) for row in rows], ",", names)


def in_text(lines: list[str]) -> Part:
    """The lines of a plain table, or of an EPW weather file."""
    if lines[0].upper().startswith("LOCATION,"):
        for count, line in enumerate(lines[:12], 1):
            if line.upper().startswith("DATA PERIODS"):
                return Part("", ["#"] * count + lines[count:], ",", _EPW_NAMES.split())
    return Part("", text.with_cells_joined(lines))


def in_json(lines: list[str], name: str | None) -> list[Part] | None:
    """The tables of JSON or JSON Lines, or None for other text. `name` is the wanted column's."""
    try:
        return None if (tree := _json(lines)) is None else tables_in(tree, name=name)
    except RecursionError:
        raise ValueError(f"it is JSON that nests too deeply to hold a table; {text.WAY_ROUND}") from None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. A time that it has twice, as in the night when clocks go back, is kept by a space."""
    found = dict(pairs)
    if len(found) < len(pairs) and _is_index(found):
        found, uses = {}, Counter[str]()
        for key, value in pairs:
            found[key + " " * uses[key]] = value
            uses[key] += 1
    return found


def _json(lines: list[str]) -> Any:
    """The value or values that the lines spell, or None if they are not JSON."""
    if not re.match(r'\s*(\{\s*"|\[)', "".join(line for line in lines[:20] if not line.startswith(_ASIDES))):
        return None
    source, values, at = "\n".join("" if line.startswith(_ASIDES) else line for line in lines), [], 0
    gap = re.compile(r"[\s,]*")
    decoder = json.JSONDecoder(
        parse_float=str, parse_int=str, parse_constant=str, strict=False, object_pairs_hook=_object
    )
    try:
        while (at := gap.match(source, at).end()) < len(source):  # type: ignore[union-attr]
            if source[at] not in "[{":
                raise json.JSONDecodeError("Extra data", source, at)
            value, at = decoder.raw_decode(source, at)
            values.append(value)
    except json.JSONDecodeError as error:
        titled = len(values) == 1 and error.msg == "Extra data" and len(lines) > error.lineno
        if titled or not re.match(r'[\s\[]*\{\s*"|\s*\[\s*\[', source):  # or a log of "[12:00] 5"
            return None
        raise ValueError(f"it is damaged JSON ({error}); correct that line, or {text.WAY_ROUND}") from None
    return values[0] if len(values) == 1 else values


def tables_in(tree: Any, label: str = "", name: str | None = None) -> list[Part]:
    """Every table in a tree of lists and objects, labelled with its path."""
    if isinstance(tree, dict):
        keyed = len(tree) > 1 and all(isinstance(row, dict) for row in tree.values())
        if (parts := [] if keyed and _is_index(tree) else _in_object(tree, label, name)) or not keyed:
            return parts
        tree = [{"index": key} | row for key, row in tree.items()]
    if not isinstance(tree, list) or not tree:
        return []
    if _is_flat(tree):
        return [sheet(label, zip(tree), [label.rpartition(".")[2]])]
    parts, rows = [], [row for row in tree if row is not None]
    if all(isinstance(row, dict) for row in rows):
        records = [_flattened(row or {}) for row in tree]
        if name and (part := _with_strongest(label, tree, records, name)):
            return [part]
        parts = [of_records(label, records)]
    elif all(map(_is_flat, rows)):
        return [sheet(label, [row or [None] for row in tree])]
    for place, item in enumerate(tree if len(tree) <= _FEW else []):
        inner = tables_in(item, f"{label}.{place}".lstrip("."), name)
        parts += [part for part in inner if len(part.lines) > 1]
    return parts


def _in_object(tree: dict[str, Any], label: str, name: str | None) -> list[Part]:
    """Lists of one length are the columns of one table, and so are objects with the same index."""
    groups: dict[Any, dict[str, Any]] = defaultdict(dict)
    parts = []
    for key, value in tree.items() if not _is_series(tree) else [(label.rpartition(".")[2], tree)]:
        if _is_flat(value):
            groups[len(value)][key] = value
        elif _is_series(value):
            groups[tuple(value)] |= {"index": list(value), key: list(value.values())}
        elif (names := _names_beside(value, tree)) is not None:
            index = tree.get("index")
            if isinstance(index, list) and _is_flat(index) and len(index) == len(value):
                value, names = [[at, *row] for at, row in zip(index, value, strict=True)], ["index", *names]
            return [sheet(label, value, names)]
        else:
            parts += tables_in(value, f"{label}.{key}".lstrip("."), name)
    for columns in groups.values():
        title = label if len(groups) == 1 else f"{label}.{list(columns)[-1]}".lstrip(".")
        parts.append(sheet(title, zip(*columns.values(), strict=True), list(columns)))
    return parts


def _names_beside(rows: Any, tree: dict[str, Any]) -> list[str] | None:
    """The names that an object gives to the columns of its list of rows."""
    if isinstance(rows, list) and rows and all(map(_is_flat, rows)):
        for key, names in tree.items():
            if re.search("col|field|head|name", key, re.I) and _is_flat(names) and len(names) == len(rows[0]):
                return list(map(str, names))
    return None


def _with_strongest(label: str, tree: list[Any], records: list[dict[str, Any]], name: str) -> Part | None:
    """The records with a column `name`, if that is a field in their short lists, as RSSI is by gateway."""
    wanted = name_key(name.rpartition(".")[2])
    paths = {path for each in records for path in each}
    if any(name_key(path.rpartition("\0")[2]) == wanted for path in paths):
        return None
    listed = [list(_listed(row, wanted)) for row in tree]
    if not 0 < (most := max(map(len, listed))) <= len(tree):  # longer lists are series of their own
        return None
    strongest = (max(found, key=float, default=None) for found in listed)
    part = of_records(label, [each | {name: one} for each, one in zip(records, strongest, strict=True)])
    several = sum(len(found) > 1 for found in listed)
    warning = f"{several:,} of its {len(tree):,} records list several values of {name!r}, up to {most}"
    return replace(part, warning=f"{warning}; the strongest of each was taken" if several else None)


def _listed(value: Any, wanted: str, key: str = "") -> Iterator[str]:
    """The numbers in a tree that stand under the key `wanted`."""
    if isinstance(value, dict | list):
        for inner, each in value.items() if isinstance(value, dict) else ((key, each) for each in value):
            yield from _listed(each, wanted, inner)
    elif name_key(key) == wanted and re.fullmatch(NUMBER, str(value)):
        yield str(value)


def of_records(label: str, records: list[dict[str, Any]]) -> Part:
    """A column for each key. A nested one goes by its last name, where that is enough."""
    paths = list(dict.fromkeys(path for record in records for path in record))
    if len(paths) * len(records) > _MOST_CELLS:
        raise ValueError(
            f"its records have {len(paths):,} different keys; keep only those that you need, or "
            f"{text.WAY_ROUND}"
        )
    ends = [path.rpartition("\0")[2] for path in paths]
    uses = Counter(ends)
    names = [
        end if uses[end] == 1 else path.replace("\0", ".") for path, end in zip(paths, ends, strict=True)
    ]
    return sheet(label, ([record.get(path) for path in paths] for record in records), names)


def _flattened(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}\0")
        elif not isinstance(value, list):
            flat[prefix + key.strip()] = value
    return flat


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and not {list, dict} & set(map(type, value))


def _is_series(value: Any) -> bool:
    return isinstance(value, dict) and _is_index(value) and _is_flat(list(value.values()))


def _is_index(keys: dict[str, Any]) -> bool:
    """Whether an object's keys are times or row numbers."""
    return len(keys) > 1 and all(kind_of(key) in (Kind.NUMBER, Kind.STAMP) for key in keys)


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "null" if value is None else str(value + 0)  # true is 1
    if _NEEDS_QUOTES.search(value):
        return '"' + " ".join(value.replace('"', '""').split()) + '"'
    return value
