"""From a file's bytes to its lines."""

import codecs
import re

from ehrx_gym.base import files

WAY_ROUND = (
    "load it with pandas: fit_harvest takes any array, and like fit_channel and read_trace a Series with a "
    "time index"
)
_CODE_PAGES = (
    *("cp1252", "cp932", "gb18030", "cp949", "cp950", "euc_jp", "cp1250", "cp1251", "cp1253"),
    *("cp1254", "cp1255", "cp1256", "cp1257", "cp874", "koi8_r", "cp866", "cp850", "cp437", "mac_roman"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_OPEN_CELL = re.compile(r'(?:^|[,;\t|])"[^"]*$')
_CLOSED_CELL = re.compile(r'(?:[^"]*[^",;\t|])?"(?:[,;\t|]|$)')
_LONGEST_CELL = 10  # lines
_SAMPLE = 1 << 16


class ForeignError(ValueError):
    """A file of a `kind` that is not read."""

    def __init__(self, kind: str) -> None:
        super().__init__(f"it is {kind}, which is not read; export the readings as CSV, or {WAY_ROUND}")


def lines_of(data: bytes, encoding: str | None, name: str | None) -> list[str]:
    """The lines of a text file.

    Digits and separators are the same in every legacy code page, so only the header depends on which
    one it is. The code page in which the column's `name` occurs is taken, or else the likeliest.
    """
    text = _decode(data, encoding, name).replace("\ufeff", "").rstrip("\x00\x1a")
    if len(_CONTROL.findall(text[:_SAMPLE])) > min(len(text), _SAMPLE) / 100:
        raise ForeignError("a binary file of an unknown format")
    if not text or text.isspace():
        raise ValueError("it is empty; a trace has one reading per line")
    # Doubled carriage returns come from Python's csv module on Windows.
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    if not lines[-1]:
        lines.pop()
    return lines


def with_cells_joined(lines: list[str]) -> list[str]:
    """Pull a quoted cell that spans lines onto its first. Comments stand in, so line numbers hold."""
    for at, line in enumerate(lines):
        if '"' in line and line.count('"') % 2 and _OPEN_CELL.search(line):
            ahead = lines[at + 1 : at + _LONGEST_CELL]
            span = next((count for count, other in enumerate(ahead, 1) if '"' in other), 0)
            if span and _CLOSED_CELL.match(ahead[span - 1]):
                lines[at : at + span + 1] = [" ".join([line, *ahead[:span]]), *["#"] * span]
    return lines


def _decode(data: bytes, encoding: str | None, name: str | None) -> str:
    if encoding is not None:
        try:
            return data.decode(codecs.lookup(encoding).name)
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"it cannot be read as {encoding} ({error}); leave the encoding out") from None
    if marked := files.marked_encoding(data):
        return data.decode(marked, errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        pass
    head = data[:_SAMPLE]
    wanted = {character for character in (name or "").casefold() if not character.isascii()}
    for page in ("utf-8", *_CODE_PAGES) if wanted else ():
        if wanted <= set(head.decode(page, errors="replace").casefold()):
            return data.decode(page, errors="replace")
    return data.decode(_likely_page(head), errors="replace")


def _likely_page(head: bytes) -> str:
    import charset_normalizer

    # Units such as ° and µ are single high bytes, which say too little for a guess to beat cp1252.
    if re.search(rb"[\x80-\xff].?[\x80-\xff].?[\x80-\xff]", head):
        words = b"\n".join(line for line in head.splitlines()[:-1] if not line.isascii())
        if match := charset_normalizer.from_bytes(words, cp_isolation=list(_CODE_PAGES)).best():
            return match.encoding
    return "cp1252"
