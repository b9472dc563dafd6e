"""The `ehrx` command. Its functions parse, call and print; heavy modules load inside them."""

import sys
from functools import cache
from typing import Any, NoReturn

import typer

from ehrx_baselines import outputs, wording
from ehrx_baselines.cli import console, surroundings, sweep
from ehrx_baselines.cli.commands import app

__all__ = ["app", "main"]

# Typer's usage errors come from Click or, in later releases, from a private copy of it.
_UsageError: Any = next(each for each in typer.BadParameter.__mro__ if each.__name__ == "ClickException")


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run a command. Bad input ends in one line on standard error, and a status that is not 0."""
    arguments = sweep.with_negative_values(sys.argv[1:] if arguments is None else arguments)
    token = wording.IN_COMMAND.set(True)
    with surroundings.neutral(), outputs.one_result():
        try:
            with console.watching():
                status = _command()(arguments, prog_name="ehrx", standalone_mode=False)
        except _UsageError as error:
            _fail(error.format_message(), 2)
        except OSError as error:
            _fail(f"{error.filename}: {error.strerror}; check the path" if error.filename else str(error))
        except (ValueError, ModuleNotFoundError, MemoryError) as error:
            _fail(str(error) or "out of memory; use a smaller link or batch")
        finally:
            wording.IN_COMMAND.reset(token)
    if status == 130:
        _fail("interrupted", 130)
    sys.exit(status or 0)


@cache
def _command() -> Any:
    """Calling `app` would build every command's parser again."""
    return typer.main.get_command(app)


def _fail(message: str, status: int = 1) -> NoReturn:
    if message:  # a bare `ehrx` has printed its help instead
        print("error:", " ".join(message.split()), file=sys.stderr)
    sys.exit(status)
