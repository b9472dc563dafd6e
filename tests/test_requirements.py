"""What pyproject.toml asks for, what constraints.txt pins, and what the code imports, agree."""

import ast
import sys
import tomllib
from importlib import metadata

import pytest
from packaging import tags
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support import ROOT, script

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
DECLARED = {
    canonicalize_name(requirement.name): requirement
    for group in (PROJECT["dependencies"], *EXTRAS.values())
    for requirement in map(Requirement, group)
    if requirement.name != "ehrx-gym"
}
LINES = (ROOT / "constraints.txt").read_text().splitlines()[1:]
PINS = {canonicalize_name(line.split("==")[0]): line.split("==")[1] for line in LINES}
STORM = script("storm_wheel")


def test_the_pins_are_sorted_and_meet_the_bounds():
    assert sorted(LINES, key=str.lower) == LINES and len(PINS) == len(LINES)
    assert [name for name, wanted in DECLARED.items() if name not in PINS] == []
    assert [name for name, wanted in DECLARED.items() if PINS[name] not in wanted.specifier] == []


@pytest.mark.slow
def test_whatever_the_code_and_the_tests_import_is_declared():
    imported = set()
    for folder in ("ehrx_gym", "agents", "baselines", "scripts", "tests"):
        for path in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Import):
                    imported |= {alias.name.split(".")[0] for alias in node.names}
                elif isinstance(node, ast.ImportFrom) and not node.level:
                    imported.add(node.module.split(".")[0])
    providers = metadata.packages_distributions()
    known = {*DECLARED, "ehrx-gym"}
    installed = (imported - sys.stdlib_module_names) & set(providers)
    assert {"numpy", "openpyxl"} <= installed
    assert [name for name in installed if known.isdisjoint(map(canonicalize_name, providers[name]))] == []


@pytest.mark.parametrize(
    ("python", "platforms", "expected"),
    [
        ((3, 11), ["manylinux_2_35_x86_64", "manylinux_2_34_x86_64", "linux_x86_64"], True),
        ((3, 13), tags.mac_platforms((26, 0), "arm64"), True),
        ((3, 11), ["manylinux_2_31_x86_64", "manylinux_2_28_x86_64", "linux_x86_64"], False),
        ((3, 11), ["musllinux_1_2_x86_64", "linux_x86_64"], False),
        ((3, 11), tags.mac_platforms((14, 0), "arm64"), False),
        ((3, 11), ["win_amd64"], False),
        ((3, 16), ["manylinux_2_34_x86_64"], False),
    ],
)
def test_storm_is_installed_only_where_it_has_a_wheel(python, platforms, expected):
    assert PINS["stormpy"] == STORM.VERSION, "list the new release's wheels in scripts/storm_wheel.py"
    assert STORM.has_wheel(tags.cpython_tags(python, ["cp{}{}".format(*python)], platforms)) == expected
    assert not [line for line in EXTRAS["test"] if "storm" in line]
