"""Who takes part in a run: one of our learners, or a user's function."""

import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ehrx_agents import Task, registry
from ehrx_agents.task import Checkpoint
from ehrx_gym import Policy, checks

_RESERVED = ("optimal", "myopic", "random", "trace", *registry.LEARNERS)


@dataclass(frozen=True)
class Entrant:
    """`source` is None for our own learners, and otherwise "module:function" or "file.py:function"."""

    name: str
    settings: dict[str, Any]
    source: str | None = None
    fingerprint: str | None = None  # of the source file, so that edited code is not mixed with old runs

    def takes(self, task: Task) -> bool:
        """Whether the entrant solves this kind of problem. A user's function is given every task."""
        return self.source is not None or registry.LEARNERS[self.name].takes(task)

    def prepare(self, task: Task) -> None:
        """Raise now whatever would stop the entrant from starting on `task`."""
        if self.source is None:
            registry.prepare(self.name, task)

    def train(self, task: Task, seed: int, checkpoint: Checkpoint) -> Policy:
        """The entrant's policy for `task`."""
        if self.source is None:
            return registry.train(self.name, task, seed, checkpoint=checkpoint, **self.settings)
        function = _load(self.source)
        extra = {"checkpoint": checkpoint} if "checkpoint" in inspect.signature(function).parameters else {}
        policy = function(task, seed, **extra, **self.settings)
        if not isinstance(policy, Policy):
            raise ValueError(
                f"{self.name} must return a Policy, as Policy.from_callable makes one, not {policy!r}"
            )
        if policy.link != task.link:
            raise ValueError(f"{self.name} returned a policy for another link; build it on task.link")
        return policy


def enter(specifications: Sequence[str], overrides: Mapping[str, Any]) -> list[Entrant]:
    """The entrants, with `overrides` applied. A key is "agent.setting", or "setting" for all that have it."""
    entrants = [_entrant(specification) for specification in dict.fromkeys(specifications)]
    names = [entrant.name for entrant in entrants]
    if len(set(names)) < len(names):
        raise ValueError(f"two agents share a name among {', '.join(names)}; rename one of the functions")
    for key in sorted(overrides, key=lambda key: "." in key):  # the more specific wins
        agent, _, setting = key.rpartition(".")
        chosen = [entrants[names.index(checks.choice("agent", agent, names))]] if agent else entrants
        checks.known_names("setting", [setting], sorted({name for each in chosen for name in each.settings}))
        for entrant in chosen:
            if setting in entrant.settings:
                entrant.settings[setting] = overrides[key]
    for entrant in entrants:
        if entrant.source is None:
            entrant.settings.update(
                asdict(registry.LEARNERS[entrant.name].settings.override(entrant.settings))
            )
    return entrants


def _entrant(specification: str) -> Entrant:
    if ":" not in specification:
        name = checks.choice("agent", specification, registry.LEARNERS)
        return Entrant(name, asdict(registry.LEARNERS[name].settings))
    where, _, name = specification.rpartition(":")
    if name in _RESERVED or not re.fullmatch(r"\w+", name):
        raise ValueError(
            f"{name!r} cannot name your agent; give a function with another name, as in agent.py:mine"
        )
    source = f"{Path(where).resolve()}:{name}" if where.endswith(".py") else specification
    function = _load(source)
    defaults = {
        key: parameter.default
        for key, parameter in list(inspect.signature(function).parameters.items())[2:]
        if isinstance(parameter.default, int | float | str)
    }
    file = getattr(sys.modules.get(function.__module__), "__file__", None)
    return Entrant(name, defaults, source, file and hashlib.sha256(Path(file).read_bytes()).hexdigest())


def _load(source: str) -> Callable[..., Any]:
    where, _, name = source.rpartition(":")
    try:
        if where.endswith(".py"):
            # As when Python runs a script, the modules beside it can be imported.
            sys.path[:0] = {str(Path(where).parent)} - set(sys.path)
            specification = importlib.util.spec_from_file_location(f"_ehrx_agent_{Path(where).stem}", where)
            assert specification is not None and specification.loader is not None
            sys.modules[specification.name] = module = importlib.util.module_from_spec(specification)
            specification.loader.exec_module(module)
        else:
            sys.path.extend({str(Path.cwd())} - set(sys.path))
            module = importlib.import_module(where)
        function: Callable[..., Any] = getattr(module, name)
        inspect.signature(function).bind(None, None)
    except Exception as error:
        raise ValueError(
            f"cannot use the agent {source} ({type(error).__name__}: {error}); "
            "give file.py:function or module:function, where function(task, seed) returns a Policy"
        ) from None
    return function
