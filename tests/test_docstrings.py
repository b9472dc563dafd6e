"""Every public function and class has a whole docstring, and its example prints what it says."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
from functools import cached_property

import pytest

from ehrx_agents import online, registry
from pages import DOCS
from support import script

PACKAGES = (
    *("ehrx_gym", "ehrx_gym.optimal", "ehrx_gym.wrappers", "ehrx_gym.traces", "ehrx_gym.export"),
    *("ehrx_gym.mdp", "ehrx_gym.models", "ehrx_gym.offline", "ehrx_agents", "ehrx_baselines"),
)
# Users receive these from public names, and never import them.
RECEIVED = (
    "ehrx_baselines.benchmark.one_trial.TrialResult",
    "ehrx_baselines.benchmark.report.Report",
    "ehrx_baselines.benchmark.suites.BlindFamily",
    "ehrx_baselines.benchmark.suites.Family",
    "ehrx_baselines.benchmark.suites.FloorFamily",
    "ehrx_baselines.studies.compare.Comparison",
    "ehrx_baselines.studies.sizing_result.Sizing",
    "ehrx_baselines.studies.sweep_result.Sweep",
)
EXPORTED = [f"{name}.{each}" for name in PACKAGES for each in importlib.import_module(name).__all__]
PUBLIC = {name: value for name in (*EXPORTED, *RECEIVED) if callable(value := pkgutil.resolve_name(name))}


def section(documented, title):
    """The text under `title` in a docstring, or None."""
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n|\n)+)", f"{inspect.cleandoc(documented.__doc__)}\n", re.M)
    return found and found[1]


def entries(documented, title):
    """The names that a section describes."""
    return re.findall(r"^ {4}\*{0,2}(\w+): \S", section(documented, title) or "", re.M)


def members(cls):
    """The public methods and properties that our own classes give `cls`, by name."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("ehrx_"):
            found |= {name: value for name, value in vars(base).items() if not name.startswith("_")}
    kinds = property | cached_property | classmethod | staticmethod
    return {
        name: value for name, value in found.items() if isinstance(value, kinds) or inspect.isfunction(value)
    }


def faults(function):
    """What the docstring of a function or method lacks."""
    if not function.__doc__:
        return ["a docstring"]
    if ":meta private:" in function.__doc__:
        return []
    signature, lacking = inspect.signature(function), []
    parameters = [name for name in signature.parameters if name not in ("self", "cls")]
    if entries(function, "Args") != parameters:
        lacking.append(f"Args for exactly {parameters}")
    if signature.return_annotation not in (None, "None") and not section(function, "Returns"):
        lacking.append("Returns")
    if re.search(r"^\s*raise |checks\.", inspect.getsource(function), re.M) and not section(
        function, "Raises"
    ):
        lacking.append("Raises")
    return lacking


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_gives_each_parameter_the_result_and_the_errors(name):
    value = PUBLIC[name]
    if not inspect.isclass(value):
        assert faults(value) == []
        return
    own_constructor = "__init__" in vars(value) or hasattr(value, "_fields")
    if own_constructor and name not in (*RECEIVED, "ehrx_baselines.Trial"):
        described = entries(value, "Args") or entries(value, "Attributes")
        assert described == [each for each in inspect.signature(value).parameters if not each.startswith("_")]
    for member, each in members(value).items():
        if isinstance(each, property | cached_property):
            assert each.__doc__, member
        else:
            assert faults(getattr(each, "__func__", each)) == [], member


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value, report = PUBLIC[name], []
    assert ">>>" in (section(value, "Example") or "")
    runner = doctest.DocTestRunner(verbose=False)
    parts = [value, *(members(value).values() if inspect.isclass(value) else ())]
    for part in parts:  # with no names given, so that an example works as it is pasted
        examples = doctest.DocTestParser().get_doctest(part.__doc__ or "", {}, name, None, 0)
        runner.run(examples, out=report.append)
    assert not runner.failures, "".join(report)


def test_the_reference_describes_every_setting_of_every_learner():
    learners = [*registry.LEARNERS.values(), *online.LEARNERS.values(), *online.FLOOR_LEARNERS.values()]
    learners += online.BLIND_LEARNERS.values()
    tables = "\n".join(script("generated", "docs").settings()).split("\n### ")[1:]
    for learner, table in zip(learners, tables, strict=True):
        described = re.findall(r"^\| `(\w+)` \| \S+ \| \S.*\. \|$", table, re.M)
        assert described == [field.name for field in dataclasses.fields(learner.settings)]


def test_the_reference_has_every_public_function_and_class():
    listed = set()
    for page in (DOCS / "reference").glob("*.md"):
        module = ""
        for directive, name in re.findall(r"^\.\. (\w+):: ([\w.]+)", page.read_text(), re.M):
            if directive == "currentmodule":
                module = name
            elif directive == "automodule":
                listed |= {f"{name}.{each}" for each in importlib.import_module(name).__all__}
            else:
                listed.add(name if "." in name else f"{module}.{name}")
    assert listed - {"ehrx_agents.AGENTS"} == set(PUBLIC)
