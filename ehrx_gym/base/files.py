"""Atomic writing, and reading of our own text files however an editor saved them."""

import codecs
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_MARKS = (  # UTF-32 comes first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace `path` with `content`, keeping its permissions; a failure or a kill leaves it as it was."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():  # before the content is written, which may be private
                shutil.copymode(target, draft)
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def write_json(path: PathLike, value: Any) -> None:
    """Write `value` atomically as strict, indented JSON."""
    write_atomically(path, json.dumps(value, indent=1, allow_nan=False) + "\n")


def marked_encoding(data: bytes) -> str | None:
    """The Unicode encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 64:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def read_text(path: PathLike) -> str:
    """The text of a link or policy file. Only comments can be non-ASCII, so no code page matters."""
    data = Path(path).read_bytes()
    text = data.decode(marked_encoding(data) or "utf-8", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def lower_keys(value: Any) -> Any:
    """`value` with the keys of all its tables in lower case."""
    if isinstance(value, Mapping):
        result = {str(key).strip().lower(): lower_keys(item) for key, item in value.items()}
        if len(result) < len(value):
            raise ValueError(f"a key is given twice among {', '.join(map(str, value))}; remove one")
        return result
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return [lower_keys(item) for item in value]
    return value


def check_format(document: Any, name: str, version: int) -> None:
    """Refuse a document that is not of the format `name`, or is newer than `version`."""
    if not isinstance(document, Mapping) or str(document.get("format")).strip().lower() != name:
        found = document.get("format") if isinstance(document, Mapping) else None
        other = f', but is "{found}"' if str(found).startswith("ehrx-") else ""
        raise ValueError(f'its "format" must be "{name}"{other}')
    found = document.get("version")
    if type(found) is not int or found < 1:
        raise ValueError(f'its "version" must be a whole number such as {version}, got {found!r}')
    if found > version:
        raise ValueError(f"it has format version {found} and this release reads {version}; upgrade ehrx-gym")
