"""The README and the docs say what the code does."""

import re

import pytest

from ehrx_agents import load_policy
from ehrx_baselines import TASKS, formatting
from ehrx_baselines.scoring import yardstick
from support import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def run(code, folder):
    (folder / "example.py").write_text(code)
    return python("example.py", cwd=folder).stdout


@pytest.mark.parametrize(
    "code", examples(ROOT / "docs" / "recipes.md"), ids=lambda code: code.split("\n")[1][:40]
)
def test_each_recipe_runs_by_itself(code, tmp_path):
    assert re.search(r"\d", run(code, tmp_path))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.stem != "recipes"], ids=lambda p: p.stem
)
def test_a_pages_examples_run_and_print_what_they_say(page, tmp_path):
    code = "\n".join(examples(page))
    printed = run(code, tmp_path).splitlines()
    assert printed
    assert set(re.findall(r"# prints (.*)", code)) <= set(printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_shipped_policies_score_what_the_table_says():
    rows, headings = [], []
    for line in (ROOT / "docs" / "results.md").read_text().splitlines():
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        headings = cells if cells[0] == "task" else headings
        if cells[0] in TASKS and "shipped regret" in headings:
            rows.append(dict(zip(headings, cells, strict=True)))
    shipped = {(path.parent.name, path.stem) for path in ROOT.glob("agents/ehrx_agents/policies/*/*.json")}
    assert {(row["task"], row["policy"]) for row in rows} == shipped
    assert {task for task, _ in shipped} == set(TASKS)
    for row in rows:
        policy = load_policy(row["task"], row["policy"])
        assert policy.link == TASKS[row["task"]].link
        score = yardstick(TASKS[row["task"]]).score(policy)
        for key in ("regret", "pdp", "throughput"):
            assert formatting.cell(score, key) == row[f"shipped {formatting.heading(key)}"]
