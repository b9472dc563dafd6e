"""Groups of options that a file can also set. An option is None unless the user gave it."""

from dataclasses import dataclass, field
from typing import Any

_CHOICES = {"protocol", "channel", "csi", "harq", "missing", "quantity"}


def described(panel: str, text: str = "") -> Any:
    """The field of an option, which a command's help lists under `panel`. One without a text is hidden."""
    return field(default=None, metadata={"panel": panel, "text": text})


@dataclass(frozen=True)
class Options:
    """Each field is `described`, and is a flag of the commands that take the group."""

    def __post_init__(self) -> None:
        for name in _CHOICES & vars(self).keys():
            object.__setattr__(self, name, in_lower_case(name, vars(self)[name]))

    @property
    def given(self) -> dict[str, Any]:
        """The options that were given."""
        return without_none(**vars(self))


def in_lower_case(name: str, value: Any) -> Any:
    """The value of an option. A choice among words means the same in any letter case."""
    return value.strip().lower() if name in _CHOICES and isinstance(value, str) else value


def without_none(**values: Any) -> dict[str, Any]:
    """The values that were given."""
    return {name: value for name, value in values.items() if value is not None}
