"""Lines of key=value, as ping and many firmwares write them, as a table with a column for each key."""

import re
from collections import Counter
from dataclasses import replace

from ehrx_gym.traces.reading import documents, layout
from ehrx_gym.traces.reading.cells import Kind, kind_of
from ehrx_gym.traces.reading.documents import NUMBER, Part
from ehrx_gym.traces.reading.headers import bare, name_key

_PAIR = re.compile(r'(?<![\w.])([^\W\d][\w.]*)[=<]("[^"]*"|[^\s,;|&)\]]*(?:,\d+\b(?!=))?)')
_WITH_UNIT = re.compile(rf"({NUMBER})(?:[A-Za-zµ°%]+)?")


def in_lines(lines: list[str], column: int | str | None) -> list[Part] | None:
    """The table, unless the lines are better read by the positions of their cells."""
    sample = layout.sample_of(lines)
    found = [keys for line in sample if "=" in line and (keys := _keys(line))]
    wanted = name_key(column) if isinstance(column, str) else None
    having = [keys for keys in found if wanted in keys]
    cells = (cell for line in lines[:50] if "=" not in line for cell in re.split("[,;|\t]", line))
    if wanted and wanted in map(bare, cells):  # it heads a column
        return None
    several = 2 * sum(len(keys) > 1 for keys in found) > len(sample)
    alone = 2 * sum(bool(_PAIR.match(line)) for line in sample) > len(sample)
    if 10 * len(having) <= len(sample) or len(having) < 2:
        if not (several or alone) or not isinstance(column, str | None):
            return None
        having, wanted = found, None
    # A line such as "icmp_seq=5 Destination Host Unreachable" has the key but lacks the others.
    sizes = Counter(map(len, having))
    full = max(
        size for size, count in sizes.items() if count >= min(max(2, len(having) / 20), max(sizes.values()))
    )
    records = {
        at: _record(line)
        for at, line in enumerate(lines)
        if 2 * len(keys := _keys(line)) > full and wanted in (*keys, None) and not layout.is_comment(line)
    }
    part = documents.of_records("", list(records.values()))
    rows = dict(zip(records, part.lines, strict=True))
    others = sum(bool(line.strip()) and not layout.is_comment(line) for line in lines) - len(rows)
    return [replace(part, lines=[rows.get(at, "#") for at in range(len(lines))], skipped=others)]


def _keys(line: str) -> set[str]:
    return {name_key(key) for key, _ in _PAIR.findall(line)}


def _record(line: str) -> dict[str, str]:
    """The values without their units, and as "stamp" any time that begins the line."""
    words, record = line[: next(_PAIR.finditer(line)).start()].translate({91: " ", 93: " "}).split(), {}
    for count in range(min(len(words), 5), 0, -1):
        start = " ".join(words[:count]).rstrip(",;:")
        if (kind_of(start) is Kind.STAMP and re.search(r"\d[:/-]\d", start)) or re.fullmatch(
            r"\d{10,}(\.\d+)?|\d+\.\d{3,}", start
        ):
            record["stamp"] = start
            break
    for key, value in _PAIR.findall(line):
        number = _WITH_UNIT.fullmatch(value)
        record[key] = number[1] if number else value.strip('"')
    return record
