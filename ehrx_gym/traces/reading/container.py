"""From a file to the lines of text that it holds. Its first bytes tell the format, never its name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ehrx_gym.base import files
from ehrx_gym.traces.reading import documents, isolated, pairs, text
from ehrx_gym.traces.reading.documents import Part
from ehrx_gym.traces.reading.text import WAY_ROUND

MAX_BYTES = 1 << 30
_DEEPEST = 3  # archives within archives
_MOST_MEMBERS = 1000
_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_UNREAD = {
    rb"MATLAB 7\.3": "a MATLAB 7.3 file, which is HDF5 (save it with -v7)",
    rb"\x89HDF": "an HDF5 or NetCDF file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"PAR1\x15": "a Parquet file",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file",
    rb"\x93NUMPY": "a NumPy array file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SQLite format 3\0": "an SQLite database",
    rb"TDSm.\0": "a TDMS file",
    rb"RIFF....WAVE": "a WAV file",
    rb"GRIB...[\x01\x02]": "a GRIB file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\0 ]": "a 7z, RAR, Zstandard or tar archive",
}
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    RuntimeError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


def parts_of(
    path: files.PathLike, encoding: str | None, column: int | str | None, packets: bool
) -> list[Part]:
    """The sheets, members or arrays of a file; plain text has one part. `column` is the wanted one."""
    size = Path(path).stat().st_size
    if size > MAX_BYTES:
        raise _too_large(f"{size:,} bytes")
    with Path(path).open("rb") as file:
        data = file.read(-1 if size else MAX_BYTES + 1)  # a pipe has no size to check first
    if len(data) > MAX_BYTES:
        raise _too_large("more bytes")
    unpacker = _Unpacker()
    try:
        members = unpacker.members("", data, _DEEPEST)
    except _DAMAGE as error:
        if unpacker.room < 0:
            raise _too_large("more bytes, when unpacked,") from None
        raise ValueError(
            f"it is an archive that cannot be opened ({error}); unpack it yourself, or {WAY_ROUND}"
        ) from None
    parts: list[Part] = []
    for label, content in members:
        try:
            found = _parts(content, encoding, column, packets)
        except text.ForeignError:  # pictures and manuals travel with the readings
            if len(members) > 1:
                continue
            raise
        parts += [replace(part, label="/".join(filter(None, (label, part.label)))) for part in found]
    if not parts:
        raise ValueError(f"it holds no table or list of readings in a format that is read; {WAY_ROUND}")
    return parts


def _parts(data: bytes, encoding: str | None, column: int | str | None, packets: bool) -> list[Part]:
    name = column if isinstance(column, str) else None
    for magic, kind in _UNREAD.items():
        if re.match(magic, data, re.S):
            raise text.ForeignError(kind)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return [documents.sheet(*each) for each in isolated.load("workbook", data).items()]
    if data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"):
        return documents.tables_in(isolated.load("MATLAB file", data))
    lines = text.lines_of(data, encoding, name)
    if (tables := documents.in_json(lines, name)) is not None:
        return tables
    return pairs.in_lines(lines, column, packets) or [documents.in_text(lines)]


class _Unpacker:
    """Opens archives, and counts all that comes out of them against the limit."""

    def __init__(self) -> None:
        self.room = MAX_BYTES

    def members(self, label: str, data: bytes, depth: int) -> list[tuple[str, bytes]]:
        """The name and the content of each file in `data`. A workbook stays whole."""
        opener = next((each for magic, each in _STREAMS.items() if re.match(magic, data)), None)
        if opener is None and not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return [(label, data)]
        if depth == 0:
            raise ValueError("it nests too many archives")
        if opener is not None:
            return self.members(label, self._drain(opener, data), depth - 1)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            entries = [
                each for each in archive.infolist() if each.file_size and "/._" not in f"/{each.filename}"
            ]
            self._spend(sum(entry.file_size for entry in entries))  # zipfile reads no more than is declared
            if _WORKBOOK_MEMBERS & set(archive.namelist()):
                return [(label, data)]
            if len(entries) > _MOST_MEMBERS:
                raise ValueError(f"it holds {len(entries):,} files")
            contents = [(each.filename, archive.open(each).read(each.file_size + 1)) for each in entries]
        return [member for name, content in contents for member in self.members(name, content, depth - 1)]

    def _drain(self, opener: Callable[[io.BytesIO], Any], data: bytes) -> bytes:
        with opener(io.BytesIO(data)) as stream:
            while block := stream.read(1 << 20):  # measured first, so that too much is refused unstored
                self._spend(len(block))
            stream.seek(0)
            return bytes(stream.read())

    def _spend(self, size: int) -> None:
        self.room -= size
        if self.room < 0:
            raise OverflowError


def _too_large(amount: str) -> ValueError:
    return ValueError(
        f"it has {amount} and the limit is {MAX_BYTES:,}; keep only the column that you need, "
        f"or a part of the rows, or {WAY_ROUND}"
    )
