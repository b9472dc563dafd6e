"""Where results go: checking a destination before the work starts, and writing without losing a file."""

import csv
import io
import itertools
import json
import math
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ehrx_baselines.scoring import Row
from ehrx_baselines.wording import option
from ehrx_gym import Link, Policy
from ehrx_gym import link as links
from ehrx_gym import policy as policies
from ehrx_gym.base import files

LONGEST_NAME = 255  # bytes, of a file or a folder
ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")  # in a `repr`; it differs from one process to the next
FIGURES = (".png", ".pdf", ".svg")
_OTHER_FIGURES = (".eps", ".gif", ".jpeg", ".jpg", ".pgf", ".ps", ".tif", ".tiff", ".webp")
_RESULT: ContextVar[tuple[str, list[Path]] | None] = ContextVar("result", default=None)


def prepare_folder(path: Path) -> Path:
    """Make the folder, and prove that files can be written in it."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "it is a file" if path.is_file() else error.strerror
        raise ValueError(
            f"cannot write in the folder {path} ({cause}); choose another {option('out')}"
        ) from None
    return path


def prepare_file(path: Path, default_name: str) -> Path:
    """The file that `path` names, or `default_name` inside it if it has another suffix."""
    named = path.suffix.lower() == Path(default_name).suffix.lower()
    target = path if named else path / default_name
    prepare_folder(target.parent)
    if len(printable(target.name).encode()) > LONGEST_NAME:
        raise ValueError(f"{target.name} is too long for the name of a file; shorten it")
    if target.is_dir():
        raise ValueError(f"{target} is a folder; choose another {option('out')}")
    return target


class Destination(NamedTuple):
    """Where a result goes. Its figure is `named` if the user gave that file."""

    name: str
    folder: Path
    figure: Path
    named: bool

    def wrote(self, others: str | None = None) -> str:
        """The remark after the figure and the `others` are written, which by default are a table's files."""
        return (
            f"wrote {self.figure}, and {others or f'{self.name}.csv and {self.name}.json'} to {self.folder}"
        )


def names_figure(path: Path) -> bool:
    """Whether `path` is meant as a figure and not as a folder."""
    if path.suffix.lower() in _OTHER_FIGURES and not path.is_dir():
        raise ValueError(f"a figure is written as .png, .pdf or .svg, got {path}; change {option('out')}")
    return path.suffix.lower() in FIGURES and not path.is_dir()


def destination(out: files.PathLike, name: str) -> Destination:
    """A folder that can be written. If `out` names a figure, the folder has that name without its suffix."""
    if names_figure(path := Path(out)):
        figure = prepare_file(path, path.name)
        return Destination(name, prepare_folder(path.with_suffix("")), figure, True)
    return Destination(name, prepare_folder(path), path / f"{name}.png", False)


def prepare_kind(path: Path, suffixes: Sequence[str], wanted: str) -> str:
    """The suffix of `path`, once it is known to be one of `suffixes` and a place that can be written."""
    if (suffix := path.suffix.lower()) not in suffixes:
        raise ValueError(f"--out must name {wanted}, got {path}")
    prepare_file(path, path.name)
    return suffix


def write(path: Path, content: str | bytes, named: bool = False) -> None:
    """Write atomically. A differing file at `path` is kept under another name, unless the user `named` it."""
    data = printable(content).encode() if isinstance(content, str) else content
    if not named and path.is_file() and path.read_bytes() != data:
        with one_result() as (stamp, moved):
            aside = _free_name(path, stamp)
            shutil.copy2(path, aside)  # a copy, so that `path` is never missing and keeps its permissions
            moved.append(aside)
    files.write_atomically(path, data)


@contextmanager
def one_result() -> Iterator[tuple[str, list[Path]]]:
    """The files that are moved aside in this context share one stamp, and one remark at its end."""
    if outer := _RESULT.get():
        yield outer
        return
    moved: list[Path] = []
    result = time.strftime("before-%Y%m%d-%H%M%S"), moved
    token = _RESULT.set(result)
    try:
        yield result
    finally:
        _RESULT.reset(token)
        if moved:
            print("moved aside what was there before:", *moved, sep="\n  ", file=sys.stderr)


def made_by(link: Link, **settings: Any) -> Row:
    """The record that goes with every result: its link, and the settings that made it."""
    return {"link": links.describe(link), "settings": plain(settings)}


def plain(value: Any) -> Any:
    """Settings as strict JSON can hold them: a path, an infinity, NaN and any other object become text."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, set | frozenset) and any(isinstance(item, str) for item in value):
        return f"{{{', '.join(sorted(map(repr, value)))}}}"  # their own order differs between processes
    if isinstance(value, Path) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value if isinstance(value, int | float | str | None) else ADDRESS.sub("", repr(value))


def printable(text: str) -> str:
    """A user's text, with an escape for what has no encoding, such as half a surrogate pair."""
    return text.encode(errors="backslashreplace").decode()


def write_json(path: Path, value: Any, named: bool = False) -> None:
    """Write strict, indented JSON."""
    write(path, json.dumps(value, indent=1, allow_nan=False) + "\n", named)


def write_policy(path: Path, policy: Policy, named: bool = False, **settings: Any) -> None:
    """Write a policy file that also holds the `settings` that made the policy."""
    document = policies.describe(policy) | made_by(policy.link, **settings)
    write(path, json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n", named)


def write_csv(path: Path, rows: Sequence[Row], named: bool = False) -> None:
    """Write rows as `csv_text` gives them."""
    write(path, csv_text(rows), named)


def csv_text(rows: Sequence[Row]) -> str:
    """The rows, with a column for every key that any of them has."""
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _free_name(path: Path, stamp: str) -> Path:
    marks = itertools.chain([stamp], (f"{stamp}-{count}" for count in itertools.count(2)))
    names = (path.with_name(f"{path.stem}.{mark}{path.suffix}") for mark in marks)
    return next(name for name in names if not name.exists() and not name.is_symlink())


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value
