"""A folder that is resumed gives what a fresh run would, or refuses, or warns that it cannot tell."""

import json
import sys
import warnings
from pathlib import Path

import pytest

import ehrx_baselines as bench
from ehrx_baselines.benchmark.online_suite import OnlineSuite
from support import in_a_cell

RULE = """
def rule(level):
    return lambda obs, mask: 3 if mask[3] and obs[0] >= level else 2 * mask[2]
"""
MINE = "\ndef mine(trial, seed): return rule(level())"
RUN = Path("out/runs/paper/mine/seed-1000.json")


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path, undrawn):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(OnlineSuite, "references", lambda *_: {})  # the search for them is the slow part


def resume(code, **keywords):
    keywords = {"tasks": "paper", "seeds": [1000], "slots": 20} | keywords
    return bench.run_benchmark({"mine": in_a_cell(RULE + code)["mine"]}, **keywords, out="out")


FORMS = {
    "dict": "conf = {'net': {'level': LEVEL}, 'log': []}\n"
    "def level(): conf['log'].append(0); return conf['net']['level']" + MINE,
    "closure": "level = (lambda value: lambda: value)(LEVEL)" + MINE,
    "private attribute": "class C: _level = LEVEL\ndef level(): return C._level" + MINE,
    "wrapped function": "import numpy\nlevel = numpy.vectorize(lambda: LEVEL)" + MINE,
    "module": "import config; config.level = LEVEL\ndef level(): return config.level" + MINE,
    "data file": "from pathlib import Path\nPath('data').write_text('LEVEL')\n"
    "def level(): return int(Path('data').read_text())" + MINE,
    "method": "class Learner:\n    level, steps = LEVEL, 0\n"
    "    def run(self, trial, seed): self.steps += 1; return rule(self.level)\nmine = Learner().run",
    "setting that is a function": "import functools\n"
    "mine = functools.partial(lambda trial, seed, level: rule(level()), level=lambda: LEVEL)",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_change_in_whatever_the_entrant_reads_is_refused(form, monkeypatch):
    Path("config.py").touch()
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "config", raising=False)
    first, stored = resume(FORMS[form].replace("LEVEL", "8")), RUN.read_bytes()
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert resume("# a new line\n" + FORMS[form].replace("LEVEL", "8")).policies == first.policies
    with pytest.raises(
        ValueError, match=r"mine has changed.*seed 1000 has another result.*choose another `out`"
    ):
        resume(FORMS[form].replace("LEVEL", "12"))
    assert RUN.read_bytes() == stored


def test_a_change_in_how_it_learns_is_refused_though_the_agent_is_the_same():
    code = "def mine(trial, seed): [*map(trial.env().step, [ACTION] * 20)]; return rule(9)"
    resume(f"ACTION = 2\n{code}")
    with pytest.raises(ValueError, match="another result"):
        resume(f"ACTION = 0\n{code}")


def test_resuming_repeats_one_run_and_does_the_missing_ones(capsys):
    code = "def mine(trial, seed, hidden=(4, 4)): print(seed); return rule(9)"
    resume(code, seeds=[1000, 1001])
    assert len(resume(code, seeds=[1000, 1001, 1002]).runs) == 3
    assert capsys.readouterr().out.split() == ["1000", "1001", "1000", "1002"]
    with pytest.raises(ValueError, match=r"hidden=\[4, 4\] and not \[4, 5\]"):
        resume(code.replace("4, 4", "4, 5"))


@pytest.mark.parametrize(
    ("start", "name"),
    [
        ("def level(seed): return", "level"),
        ("level = lambda seed: A().of(seed)\nclass A:\n  def of(self, seed): return", "A.of"),
    ],
)
def test_an_edit_that_the_repeated_run_does_not_show_is_warned_of(start, name):
    code = start + " 9 if seed == 1000 else {}\ndef mine(trial, seed): return rule(level(seed))"
    resume(code.format(8), seeds=[1000, 1001])
    with pytest.warns(RuntimeWarning, match=f"the text of {name} has changed, and only its run on paper"):
        resume(code.format(12), seeds=[1000, 1001])


def test_a_setting_that_does_not_show_its_value_is_warned_of_and_a_set_is_recorded_in_order():
    code = "def mine(trial, seed, level, tags): return rule(level())"
    keywords = {"seeds": [1000, 1001], "settings": {"level": lambda: 9, "tags": set("dcbae")}}
    assert resume(code, **keywords).finished[0].settings["tags"] == "{'a', 'b', 'c', 'd', 'e'}"
    with pytest.warns(RuntimeWarning, match="since level cannot be compared"):
        resume(code, **keywords)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (
            "import os\ndef level(): os.mkdir(name := str(len(os.listdir()))); return 8 + int(name)",
            "not deterministic",
        ),
        ("import os\ndef level(): os.mkdir('once'); return 8", "now fails with FileExistsError"),
    ],
)
def test_an_entrant_whose_run_cannot_be_repeated_is_warned_of_and_resumes(code, message):
    first = resume(code + MINE)
    with pytest.warns(RuntimeWarning, match=message):
        assert resume(code + MINE).policies == first.policies


def test_a_run_of_an_earlier_release_resumes_and_another_result_may_be_due_to_its_versions():
    resume(FORMS["closure"].replace("LEVEL", "8"))
    earlier = {"code": {"object level in mine": {"file": "level in mine", "sha256": "0" * 64}}}
    RUN.write_text(json.dumps(json.loads(RUN.read_text()) | earlier | {"versions": {"ehrx-gym": "0.1.0"}}))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert len(resume(FORMS["closure"].replace("LEVEL", "8")).runs) == 1
    with pytest.warns(RuntimeWarning, match="other versions"):
        resume(FORMS["closure"].replace("LEVEL", "12"))
