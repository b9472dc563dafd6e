"""Loading a user's function so that we know which code ran.

Python's own caches can serve stale code: `sys.modules` in a worker that outlives an edit, and a .pyc
file after an edit within the same second. So a user's modules are compiled from the very bytes that
are hashed, and are in `sys.modules` only while that user's function is in use.
"""

import hashlib
import importlib
import importlib.util
import inspect
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeAlias

import cloudpickle

# By module name: its "file", relative to the folder of the user's entry point, and its "sha256".
Code: TypeAlias = dict[str, dict[str, str]]
TEXT = "text "  # begins the key of a function's or a class's source text, whose name stands for the "file"

_SCRIPTS = ("__main__", "__mp_main__")  # the second is a script's name in a worker of multiprocessing
# We use these ourselves, so they are never loaded twice, even from a checkout.
_SHARED = (
    *(*_SCRIPTS, "ehrx_gym", "ehrx_agents", "ehrx_baselines", "dask", "distributed"),
    *("gymnasium", "numpy", "scipy", "torch", "stable_baselines3", "sb3_contrib"),
)
_FILE_MODULE = "_ehrx_agent_"  # begins the key of the file that was named


class Program:
    """The function that `source` names, and the user's modules that it has loaded so far."""

    function: Callable[..., Any]
    parameters: list[inspect.Parameter]

    def __init__(self, source: str) -> None:
        self.where, _, self._name = source.rpartition(":")
        self._is_file = self.where.endswith(".py")
        self._key = _FILE_MODULE + Path(self.where).stem if self._is_file else self.where
        # A file is the module of its name, so that another process can import its classes too.
        stem = Path(self.where).stem
        taken = (
            stem in _SHARED
            or not is_users(stem)
            or Path(self.where).with_suffix("").joinpath("__init__.py").exists()
        )
        self._entry = stem if self._is_file and "." not in stem and not taken else self._key
        self._cwd: Path | None = None  # where the user's modules went as they loaded
        self._imported: ModuleType | None = None  # the file, as it last ran
        self._modules: dict[str, ModuleType] = {}
        self._read: dict[str, tuple[str, str]] = {}  # module: (file, digest)

    @property
    def code(self) -> Code:
        """The record of the modules."""
        return {
            self._key if name == self._entry else name: {"file": self._relative(file), "sha256": digest}
            for name, (file, digest) in sorted(self._read.items())
        }

    @property
    def fingerprint(self) -> str | None:
        """The SHA-256 of the file that defines the function."""
        module = self.function.__module__
        if module in self._read:
            return self._read[module][1]
        file = getattr(sys.modules.get(module), "__file__", None)
        return file and digest_of(file)

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        """As a finder: Python's own answer, with a recording loader for the user's modules."""
        others = (finder for finder in sys.meta_path if finder is not self and hasattr(finder, "find_spec"))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is not None and spec.origin and self._owns(name, spec.origin):
            spec.loader = _Recorder(name, spec.origin, self._read)
        return spec

    @contextmanager
    def installed(self) -> Iterator["Program"]:
        """In the context, the user's modules can be imported, and each that is loaded is recorded."""
        # As when Python runs a script, the modules beside a file can be imported.
        folder = str(Path(self.where).parent if self._is_file else Path.cwd())
        sys.path.insert(0 if self._is_file else len(sys.path), folder)
        hidden, home, arguments = self._take_modules(), Path.cwd(), sys.argv
        sys.argv = [self.where]  # ours are not meant for it, nor for the processes that it starts
        os.chdir(self._cwd or home)
        sys.modules.update(self._modules)
        sys.meta_path.insert(0, self)
        importlib.invalidate_caches()
        try:
            yield self
        finally:
            os.chdir(home)
            sys.argv = arguments
            sys.meta_path.remove(self)
            self._modules = self._take_modules()
            for name, module in self._modules.items():  # those that the user loaded by their path
                if name not in self._read and module.__file__ and (digest := digest_of(module.__file__)):
                    self._read[name] = module.__file__, digest
            sys.modules.update(hidden)
            with suppress(ValueError):
                sys.path.remove(folder)

    def load(self) -> None:
        """Import the function, once the program is `installed`."""
        if self._is_file:  # run afresh each time, so that no run inherits the globals of another
            loader = _Recorder(self._entry, self.where, self._read)
            spec = importlib.util.spec_from_file_location(self._entry, self.where, loader=loader)
            assert spec is not None
            sys.modules[self._entry] = importlib.util.module_from_spec(spec)
            try:
                loader.exec_module(sys.modules[self._entry])
            except Exception:
                if self._imported is None:
                    raise
                sys.modules[self._entry] = self._imported  # it does something that can be done only once
            self._imported = sys.modules[self._entry]
            if self._entry == self._key:  # something else has its name, so no other process could import it
                cloudpickle.register_pickle_by_value(sys.modules[self._entry])
        self.function = getattr(importlib.import_module(self._entry), self._name)
        self._cwd = None if self._is_file else Path.cwd()
        inspect.signature(self.function).bind_partial(None, None)
        self.parameters = list(inspect.signature(self.function).parameters.values())

    def _take_modules(self) -> dict[str, ModuleType]:
        """Remove the user's modules from `sys.modules`, with the namespace packages that hold them."""
        names = {
            name
            for name, module in list(sys.modules.items())
            if isinstance(module, ModuleType)
            and self._owns(name, object.__getattribute__(module, "__dict__").get("__file__"))
        }
        parents = {name.rsplit(".", up)[0] for name in names for up in range(1, name.count(".") + 1)}
        names |= {
            name for name in parents & sys.modules.keys() if not getattr(sys.modules[name], "__file__", None)
        }
        return {name: sys.modules.pop(name) for name in names}

    def _owns(self, name: str, file: Any) -> bool:
        """The user's code is the entry point's package, and any Python file that no installer put there."""
        package = name.partition(".")[0]
        if package in _SHARED or not isinstance(file, str) or not file.endswith(".py"):
            return False
        return package == self._entry.partition(".")[0] or not _is_library(file, package)

    def is_current(self) -> bool:
        """Whether every file that was loaded is still the same."""
        return all(digest_of(file) == digest for file, digest in self._read.values())

    @property
    def folder(self) -> Path:
        """That of the file or module that was named."""
        return Path(self._read[self._entry][0]).parent if self._entry in self._read else Path.cwd()

    def _relative(self, file: str) -> str:
        try:
            return Path(os.path.relpath(file, self.folder)).as_posix()
        except ValueError:  # on another drive
            return file


def changed(ran: Code | None, now: Code, folder: Path | None) -> list[str]:
    """The files of the modules that `ran` which differ now. One that is not loaded is sought in `folder`."""
    files, entry = [], next((each for key, each in now.items() if key.startswith(_FILE_MODULE)), None)
    for key, each in (ran or {}).items():
        if key.startswith(TEXT):
            continue
        loaded = entry if key.startswith(_FILE_MODULE) else now.get(key)  # the file may have been renamed
        digest = loaded["sha256"] if loaded else folder and digest_of(folder / each["file"])
        if digest not in (None, each["sha256"]):
            files.append(each["file"])
    return files


def whereabouts(error: BaseException) -> str:
    """The last line of the user's code on the way to an error, in brackets; empty if there is none."""
    places = [
        f" (at {frame.f_code.co_filename}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if _is_users(frame.f_globals.get("__name__", ""), frame.f_globals.get("__file__"))
    ]
    return places[-1] if places else ""


def is_users(module: str) -> bool:
    """Whether the module of this name holds the user's own code, as a script and a notebook do."""
    found = sys.modules.get(module)
    return found is None or _is_users(module, getattr(found, "__file__", None))


def _is_users(module: str, file: str | None) -> bool:
    package = module.partition(".")[0]
    return package in _SCRIPTS or bool(file and package not in _SHARED and not _is_library(file, package))


class _Recorder(SourceFileLoader):
    def __init__(self, name: str, file: str, read: dict[str, tuple[str, str]]) -> None:
        super().__init__(name, file)
        self._read = read

    def get_code(self, fullname: str) -> CodeType:
        data = self.get_data(self.path)
        self._read[fullname] = self.path, hashlib.sha256(data).hexdigest()
        return compile(data, self.path, "exec", dont_inherit=True)


def digest_of(file: str | Path) -> str | None:
    """The SHA-256 of a file, if it can be read."""
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:
        return None


@cache
def _is_library(file: str, package: str) -> bool:
    path = Path(file)
    if {"site-packages", "dist-packages"} & set(path.parts) or not path.is_absolute():
        return True
    if path.is_relative_to(sysconfig.get_path("stdlib")):
        return True
    # pip install --target leaves a record beside the package. torch also generates modules in /tmp.
    homes = (each.parent for each in (path, *path.parents) if each.stem == package)
    return package.startswith("_remote_module") or any(any(home.glob("*.dist-info")) for home in homes)
