"""A user's function that is given by name, in a file or a module."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from multiprocessing import spawn
from pathlib import Path
from typing import Any

from ehrx_baselines.benchmark import isolation
from ehrx_baselines.benchmark.user_code import Code, Program, whereabouts

GUARD = '`if __name__ == "__main__":`'
_IMPORTING = ContextVar("importing", default="")
_LOADED: dict[str, Program] = {}


class NamedSource:
    """The function of "module:function" or "file.py:function". `usage` words the error if there is none.

    Attributes:
        fingerprint: the SHA-256 of the function's file.
        code: the user's modules that loading the function imports.
        folder: that of the file or module that was named.
    """

    def __init__(self, text: str, usage: str) -> None:
        where, _, name = text.rpartition(":")
        self.text, self._usage = f"{Path(where).resolve()}:{name}" if where.endswith(".py") else text, usage
        with self._program(fresh=True) as program:
            self.fingerprint, self.parameters = program.fingerprint, program.parameters
        self.code, self.folder = program.code, program.folder
        script = spawn.get_preparation_data("") if where == "__main__" else {}
        self._script = {key: each for key, each in script.items() if key.startswith("init_main")}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"parameters": []}  # their defaults may be of the user's own types

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        spawn.prepare(self._script)  # a worker has to import the script, if the function is named in it

    @contextmanager
    def loaded(self) -> Iterator[tuple[Callable[..., Any], Code]]:
        """The function, and a record that holds the code that ran once the context has ended."""
        ran = Code()
        with self._program() as program:
            yield program.function, ran
        ran |= program.code

    @contextmanager
    def _program(self, fresh: bool = False) -> Iterator[Program]:
        """The program as it is on disk. Unchanged modules are imported once per process, unless `fresh`."""
        refuse_while_importing()
        with isolation.ONE_AT_A_TIME, _current(self.text, fresh).installed() as program:
            try:
                with importing(program.where), isolation.as_a_program():
                    program.load()
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                advice = f"give file.py:function or module:function, where {self._usage}"
                if isinstance(error, SystemExit):
                    advice = f"it exits while it is imported, so put what a script does under {GUARD}"
                elif whereabouts(error):
                    advice = "fix the code that runs on import, since each worker process imports it again"
                cause = f"{type(error).__name__}: {error}{whereabouts(error)}"
                raise ValueError(f"cannot use the agent {self.text} ({cause}); {advice}") from error
            yield program


def _current(text: str, fresh: bool) -> Program:
    key = f"{Path.cwd()} {text}"
    if fresh or key not in _LOADED or not _LOADED[key].is_current():
        _LOADED[key] = Program(text)
    return _LOADED[key]


@contextmanager
def importing(what: str) -> Iterator[None]:
    """Mark that a user's module is being imported."""
    token = _IMPORTING.set(what)
    try:
        yield
    finally:
        _IMPORTING.reset(token)


def refuse_while_importing() -> None:
    """A module that starts a benchmark of itself as it is imported would do so without end."""
    if what := _IMPORTING.get():
        raise ValueError(f"{what} starts a benchmark while it is imported; put that under {GUARD}")
