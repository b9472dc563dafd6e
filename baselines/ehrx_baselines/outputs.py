"""Where results go: checking a destination before the work starts, and writing CSV."""

import csv
import io
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ehrx_baselines.scoring import Row
from ehrx_gym import files


def prepare_folder(path: Path) -> Path:
    """Make the folder, and prove that files can be written in it."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "it is a file" if path.is_file() else error.strerror
        raise ValueError(f"cannot write in the folder {path} ({cause}); choose another --out") from None
    return path


def prepare_file(path: Path, default_name: str) -> Path:
    """The file that `path` names, or `default_name` inside it if it has another suffix."""
    named = path.suffix.lower() == Path(default_name).suffix
    target = path if named else path / default_name
    prepare_folder(target.parent)
    if target.is_dir():
        raise ValueError(f"{target} is a folder; choose another --out")
    return target


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write rows atomically, with a column for every key that any of them has."""
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    files.write_atomically(path, text.getvalue())


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value
