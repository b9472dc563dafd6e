"""Groups of options that a file can also set. An option is None unless the user gave it."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Help(NamedTuple):
    """The heading under which a command lists an option, and its text. One without a text is not listed."""

    panel: str
    text: str = ""


@dataclass(frozen=True)
class Options:
    """Each field is annotated with its `Help`, and is a flag of the commands that take the group."""

    @property
    def given(self) -> dict[str, Any]:
        """The options that were given."""
        return without_none(**vars(self))


def without_none(**values: Any) -> dict[str, Any]:
    """The values that were given."""
    return {name: value for name, value in values.items() if value is not None}


def flag(name: str) -> str:
    """An option as the command line spells it."""
    return f"--{name.replace('_', '-')}"
