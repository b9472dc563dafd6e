"""The distribution as users get it: built, installed elsewhere, and without the train extra."""

import json
import re
import runpy
import shutil
import site
import subprocess
import sys
import venv

import pytest

from ehrx_gym import Policy, evaluate
from support import ROOT, python

pytestmark = pytest.mark.slow

WITHOUT_TORCH = """
import sys
sys.modules.update(torch=None, stable_baselines3=None, sb3_contrib=None)
from ehrx_baselines.cli import main
main(sys.argv[1:])
"""


def fresh_environment(folder):
    """An interpreter that sees this one's dependencies, but not its editable ehrx-gym."""
    venv.create(folder, symlinks=True)
    packages = next(folder.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    for name in ("agents", "baselines"):
        (packages / name).mkdir()
        (packages / name / "__init__.py").write_text("THEIRS = True")
    return folder / "bin" / "python"


@pytest.mark.parametrize("how", ["wheel", "git", "editable"])
def test_an_installed_copy_runs_outside_the_checkout_beside_namesakes(how, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "results", "*.egg-info", "__pycache__")
    )
    if how == "wheel":
        built = python("-m", "build", "--no-isolation", "--outdir", tmp_path, source)
        assert "WARNING" not in built.stdout + built.stderr  # pip shows these to whoever installs
        target = list(tmp_path.glob("*.whl"))
    elif how == "git":
        for step in (
            "init -q",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -qm all",
        ):
            subprocess.run(["git", *step.split()], cwd=source, check=True)
        target = [f"git+{source.as_uri()}"]
    else:
        target = ["--editable", source]
    interpreter = fresh_environment(tmp_path / "env")
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed"]
    python("-m", "pip", "install", *options, *target, executable=interpreter, cwd=tmp_path)
    probe = f"""
import agents, baselines, pathlib, ehrx_agents, ehrx_baselines, ehrx_gym.rendering, ehrx_gym.traces
assert agents.THEIRS and baselines.THEIRS
from importlib import metadata
assert metadata.version("ehrx-gym") == ehrx_gym.__version__
ehrx_agents.load_policy("default", "ppo")
for package in (ehrx_gym, ehrx_agents, ehrx_baselines):
    folder = pathlib.Path(package.__file__).parent
    assert folder.is_relative_to({str(tmp_path)!r}) and (folder / "py.typed").exists()
assert (folder / "benchmark" / "report.html").exists()
assert [len(ehrx_baselines.published_scores(suite)) for suite in (2, 3, 4)] == [770, 350, 300]
"""
    python("-c", probe, executable=interpreter, cwd=tmp_path)
    solved = python("solve", "--json", executable=interpreter.with_name("ehrx"), cwd=tmp_path)
    assert json.loads(solved.stdout)["pdp"] == pytest.approx(0.01591259687)
    # Its worker processes must find the package too. The other installs hold the same files.
    if how == "wheel":
        printed = python(source / "scripts" / "compare.py", 2000, executable=interpreter, cwd=tmp_path).stdout
        assert re.findall(r"^\W*(optimal|myopic|ppo|dqn)\b", printed, re.M) == [
            "optimal",
            "myopic",
            "ppo",
            "dqn",
        ]


def test_solving_needs_no_torch_and_training_says_what_to_install(tmp_path):
    solved = python("-c", WITHOUT_TORCH, "solve", "--json", cwd=tmp_path)
    assert json.loads(solved.stdout)["pdp"] == pytest.approx(0.01591259687)
    [line] = python("-c", WITHOUT_TORCH, "train", cwd=tmp_path, status=1).stderr.splitlines()
    assert 'pip install "sb3-contrib' in line and not list(tmp_path.iterdir())


def test_the_training_script_prints_the_score_of_the_policy_that_it_saves(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["train.py", "2000"])
    runpy.run_path(str(ROOT / "scripts" / "train.py"))
    assert f"PDP {evaluate(Policy.load('ppo.json')).pdp:.5f}," in capsys.readouterr().out
