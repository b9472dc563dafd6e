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


def in_lines(lines: list[str], column: int | str | None, packets: bool) -> list[Part] | None:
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
    # A line such as "icmp_seq=5 Destination Host Unreachable" has the key, but is no packet.
    shapes = Counter(map(frozenset, having))
    common = min(max(2, len(having) / 20), max(shapes.values()))
    usual = max((keys for keys, count in shapes.items() if count >= common), key=len)
    keyed = {at: _keys(line) for at, line in enumerate(lines) if line.strip() and not layout.is_comment(line)}
    fewest = len(usual) // 2 + 1 if packets else 1
    chosen = [at for at, keys in keyed.items() if len(keys) >= fewest and wanted in (*keys, None)]
    part = documents.of_records("", [_record(lines[at]) for at in chosen])
    rows, warning = dict(zip(chosen, part.lines, strict=True)), None
    if packets:  # any other line among them may report a loss, so it is a missing reading
        blank = "," * (len(part.names or ()) - 1)
        rows = {at: blank for at in keyed if chosen[0] < at < chosen[-1]} | rows
        warning = _about_packets(lines, keyed, chosen, usual, wanted)
    table = [rows.get(at, "#") for at in range(len(lines))]
    return [replace(part, lines=table, skipped=len(keyed) - len(rows), warning=warning)]


def _about_packets(
    lines: list[str], keyed: dict[int, set[str]], chosen: list[int], usual: frozenset[str], wanted: str | None
) -> str | None:
    """A warning about lines that could be losses and are not read as such."""
    if partial := [at for at in chosen if usual - keyed[at]]:
        key = min(usual - keyed[partial[0]])
        return (
            f"lines that lack a key such as {key!r} were counted as packets ({len(partial):,} in all, first "
            f"line {partial[0] + 1:,}); if they are losses, read the column {key!r} with "
            'missing="zero" (--missing)'
        )
    among = sorted(at for at in keyed.keys() - set(chosen) if chosen[0] < at < chosen[-1])
    if len(kinds := {re.sub(r"[\W\d]", "", lines[at]) for at in among}) > 2:  # as where a ping was restarted
        return (
            f"{len(among):,} lines of {len(kinds)} kinds among its packets count as missing ones, from line "
            f"{among[0] + 1:,} on; start those that are no losses with #, or read the packet numbers "
            "(--sequence)"
        )
    late = [at + 1 for at in keyed if at > chosen[-1] and wanted in keyed[at]]
    lost = "lines after its last packet were not counted as losses"
    return f"{lost} ({len(late):,} in all, from line {late[0]:,} on)" if late else None


def _keys(line: str) -> set[str]:
    return {name_key(key) for key, _ in _PAIR.findall(line)}


def _record(line: str) -> dict[str, str]:
    """The values without their units, and as "stamp" any time that begins or ends the line."""
    words, record = line[: next(_PAIR.finditer(line)).start()].translate({91: " ", 93: " "}).split(), {}
    for count in range(min(len(words), 5), 0, -1):
        start = " ".join(words[:count]).rstrip(",;:")
        if (kind_of(start) is Kind.STAMP and re.search(r"\d[:/-]\d", start)) or re.fullmatch(
            r"\d{10,}(\.\d+)?|\d+\.\d{3,}", start
        ):
            record["stamp"] = start
            break
    if ending := re.search(r" (\d{10,19})$", line):  # as in InfluxDB's line protocol
        record.setdefault("stamp", ending[1])
    for key, value in _PAIR.findall(line):
        number = _WITH_UNIT.fullmatch(value)
        record[key] = number[1] if number else value.strip('"')
    return record
