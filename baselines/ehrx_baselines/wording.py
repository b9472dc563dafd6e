"""How a message counts things, and names an option: as a flag under `ehrx`, and as a keyword in a call."""

from contextvars import ContextVar

IN_COMMAND = ContextVar("in_command", default=False)


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 slot" or "1,200 slots"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def flag(name: str) -> str:
    """An option as the command line spells it."""
    return f"--{name.replace('_', '-')}"


def option(name: str, value: object = None) -> str:
    """An option, with its value if one is given, as the user would write it."""
    if IN_COMMAND.get():
        return flag(name) if value is None else f"{flag(name)} {value}"
    return f"`{name}`" if value is None else f"{name}={value!r}"
