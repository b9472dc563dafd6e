"""A user's function that is given as an object: a closure, a notebook's function, any callable.

What it reads cannot all be found, so no value is recorded, and `resuming` checks its result instead.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from ehrx_baselines.benchmark.user_code import TEXT, Code, digest_of, is_users


class CallableSource:
    """It offers what `NamedSource` does."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.code = function, _texts(function)
        # A function that a command could name has the fingerprint that the command would give it.
        module = sys.modules.get(getattr(function, "__module__", ""))
        nameable = module is not sys.modules["__main__"] and isinstance(function, FunctionType)
        nameable = nameable and getattr(module, function.__name__, None) is function
        file: str | None = getattr(module, "__file__", None) if nameable else None
        self.fingerprint, self.folder = file and digest_of(file), Path(file).parent if file else None

    @contextmanager
    def loaded(self) -> Iterator[tuple[Callable[..., Any], Code]]:
        """The function, and the record of its code."""
        yield self.function, self.code


def _texts(function: Any) -> Code:
    """The source text of a function, and of the user's functions, classes and modules that it names."""
    code, found, seen = Code(), [getattr(function, "func", function)], []
    for each in found:
        with suppress(Exception):  # it has no source text
            each = inspect.unwrap(each) if hasattr(each, "__name__") else type(each)
            if (module := inspect.getmodule(each)) and is_users(module.__name__) and each not in seen:
                seen.append(each)
                # A notebook has the text of a class's methods, and not that of the class.
                found += vars(each).values() if isinstance(each, type) else ()
                text, name = inspect.getsource(each), getattr(each, "__qualname__", each.__name__)
                if "<lambda>" not in name:  # its line holds other things too
                    code[TEXT + name] = {"file": name, "sha256": hashlib.sha256(text.encode()).hexdigest()}
                found += map(getattr(each, "__globals__", vars(module)).get, re.findall(r"\w+", text))
    return dict(sorted(code.items()))
