"""Keeping a command independent of the encoding of its output and of the user's matplotlib set-up."""

import codecs
import io
import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

from ehrx_baselines.benchmark.isolation import environment

_LOOKALIKES = {
    "−": "-",
    "–": "-",
    "—": "-",
    "×": "x",
    "·": "*",
    "≥": ">=",
    "≤": "<=",
    "…": "...",
    "µ": "u",
    "†": "+",
}


@contextmanager
def neutral() -> Iterator[None]:
    """Any text can be printed, and matplotlib starts from its defaults, here and in workers."""
    codecs.register_error("ehrx", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="ehrx")
    # matplotlib reads these as it loads, which stable-baselines3 makes it do even where we draw nothing.
    with environment(MPLBACKEND="agg", MATPLOTLIBRC=os.devnull):
        yield


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """What to print for a character that the output's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if unicodedata.name(character, "").startswith("BOX DRAWINGS"):
        return "-", error.start + 1
    return _LOOKALIKES.get(character) or character.encode("unicode_escape").decode(), error.start + 1
