"""A user's function that is given as an object: a closure, a notebook's function, any callable.

It may have no file, so a folder knows it by digests of its code and of the variables that it reads. A
variable that a run changes, such as a log or a counter, is no part of what the entrant is, and is left out.
"""

import argparse
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ehrx_baselines import outputs
from ehrx_baselines.benchmark.user_code import OBJECT, Code, digest_of, is_users

_MOST_MEMBERS, _DEEPEST = 200, 4  # a larger or deeper structure is data, and has one entry


class CallableSource:
    """It offers what `NamedSource` does."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.code = function, _Walk(function).code
        # A function that a command could name has the fingerprint that the command would give it.
        module = sys.modules.get(getattr(function, "__module__", ""))
        nameable = module is not sys.modules["__main__"] and isinstance(function, FunctionType)
        nameable = nameable and getattr(module, function.__name__, None) is function
        self._file = getattr(module, "__file__", None) if nameable else None
        self.fingerprint = self._file and digest_of(self._file)

    def changed(self, code: Code) -> list[str]:
        """The variables or the files in a run's `code` that differ here and now."""

        def now(name: str, record: dict[str, str]) -> str | None:
            if name.startswith(OBJECT):
                return self.code.get(name, {}).get("sha256")
            return self._file and digest_of(Path(self._file).parent / record["file"])

        return [each["file"] for name, each in code.items() if now(name, each) != each["sha256"]]

    @contextmanager
    def loaded(self) -> Iterator[tuple[Callable[..., Any], Code]]:
        """The function, and a record that holds the code that ran once the context has ended."""
        before, ran = _Walk(self.function).code, Code()
        yield self.function, ran
        after = _Walk(self.function).code
        ran |= {name: each for name, each in self.code.items() if each == before.get(name) == after.get(name)}


class _Walk:
    """`code` has an entry for each of the user's functions that `root` leads to, and for what each reads."""

    def __init__(self, root: Any) -> None:
        self.code: Code = {}
        self._visited: dict[int, Any] = {}
        self._root = root
        while isinstance(root, functools.partial):
            self._add("the partial", dict(enumerate(root.args)) | root.keywords)
            root = root.func
        if isinstance(root, MethodType):
            self._text(root.__func__)
            root = root.__self__
        self._add("the entrant", root)

    def _add(self, name: str, value: Any, depth: int = 0) -> None:
        """Each setting in a dict or an object gets an entry, so that a counter beside it cannot hide it."""
        members = value if isinstance(value, Mapping) else _attributes(value)
        if members is not None and len(members) <= _MOST_MEMBERS and depth < _DEEPEST:
            for key, member in members.items():
                self._add(f"{key if isinstance(key, str) else self._text(key)} of {name}", member, depth + 1)
            value = type(value), list(members)
        digest = hashlib.sha256(self._text(value).encode(errors="replace")).hexdigest()
        key = OBJECT + name
        while key in self.code:  # closures can share a name
            key += "'"
        self.code[key] = {"file": name, "sha256": digest}

    def _text(self, value: Any, inside: tuple[int, ...] = ()) -> str:
        """The same text for an equal value in any process."""
        if id(value) in inside:
            return "..."
        text = functools.partial(self._text, inside=(*inside, id(value)))
        if isinstance(value, FunctionType | type):
            self._visit(value)
            return value.__qualname__
        if isinstance(value, ModuleType):
            file = getattr(value, "__file__", None)
            return str(digest_of(file) if file and is_users(value.__name__) else value.__name__)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return f"{value.shape} {value.dtype} {hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, Set):
            return str(sorted(map(text, value)))
        parts = _parts(value)
        return outputs.stable_repr(value) if parts is None else f"[{', '.join(map(text, parts))}]"

    def _visit(self, definition: Any) -> None:
        if id(definition) in self._visited:
            return
        self._visited[id(definition)], name = definition, definition.__qualname__
        if definition is not self._root and not is_users(definition.__module__):
            return
        if isinstance(definition, type):
            own = {key: each for key, each in vars(definition).items() if callable(each) or key[0] != "_"}
            self._add(name, own | {"bases": definition.__bases__})
            return
        code = definition.__code__
        self._add(name, (code, definition.__defaults__, definition.__kwdefaults__, vars(definition)))
        variables = {
            key: definition.__globals__[key] for key in _names(code) if key in definition.__globals__
        }
        for key, cell in zip(code.co_freevars, definition.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                variables[key] = cell.cell_contents
        for key, value in variables.items():
            self._add(f"{key} in {name}", value)
            if isinstance(value, ModuleType) and is_users(value.__name__):  # as in config.LEVEL = 3
                for member in dict.fromkeys(each for each in _names(code) if each in vars(value)):
                    self._add(f"{key}.{member} in {name}", vars(value)[member])


def _parts(value: Any) -> Any:
    """What a value is made of; None where its `repr` tells."""
    if isinstance(value, CodeType):  # without its file and its lines, which a notebook changes
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return value
    if (own := _attributes(value)) is not None:
        return type(value), own
    wraps = isinstance(value, staticmethod | classmethod) or "__wrapped__" in getattr(value, "__dict__", ())
    return [value.__wrapped__] if wraps else None


def _attributes(value: Any) -> Mapping[str, Any] | None:
    """Those of a namespace, or of an object of one of the user's classes."""
    own = isinstance(value, SimpleNamespace | argparse.Namespace) or is_users(type(value).__module__)
    return getattr(value, "__dict__", None) if own and not isinstance(value, type) else None


def _names(code: CodeType) -> list[str]:
    """The global names that the code, or any function inside it, may read."""
    return [
        *code.co_names,
        *(name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each)),
    ]
