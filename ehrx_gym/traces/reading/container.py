"""From a file to the lines of text that it holds."""

from pathlib import Path

from ehrx_gym import files
from ehrx_gym.traces.reading import text

MAX_BYTES = 1 << 30
_CONTAINERS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "gzip-compressed",
    b"\x89HDF": "an HDF5 or NetCDF file",
}


def read_lines(path: files.PathLike, encoding: str | None, name: str | None) -> list[str]:
    """The lines of a text file."""
    size = Path(path).stat().st_size
    if size > MAX_BYTES:
        raise ValueError(
            f"it has {size:,} bytes and the limit is {MAX_BYTES:,}; keep only the column that you need, "
            "or a part of the rows"
        )
    with Path(path).open("rb") as file:
        data = file.read(-1 if size else MAX_BYTES + 1)  # a pipe has no size to check first
    if len(data) > MAX_BYTES:
        raise ValueError(f"it has more than the limit of {MAX_BYTES:,} bytes")
    for magic, kind in _CONTAINERS.items():
        if data.startswith(magic):
            raise ValueError(f"it is {kind}, not text; unpack it or save it as CSV")
    return text.lines_of(data, encoding, name)
