"""The README and the docs say what the code does."""

import re

import pytest

from ehrx_agents import load_policy
from ehrx_baselines import TASKS, formatting
from ehrx_baselines.scoring import scorer_of
from pages import examples
from support import ROOT, python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
IN_DEPTH = ("recipes", "constrained")  # test_recipes.py checks what their examples compute


def run(code, folder):
    (folder / "example.py").write_text(code)
    return python("example.py", cwd=folder).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.stem not in IN_DEPTH], ids=lambda p: p.stem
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
    published, headings = {}, []
    for line in (ROOT / "docs" / "results.md").read_text().partition("## Suite 1")[2].splitlines():
        task, *cells = [cell.strip() for cell in line.strip("|").split("|")]
        if task not in (*TASKS, "---"):
            headings = [task, *cells]
        elif task in TASKS and headings[0] == "shipped regret":
            published |= {
                (task, agent): {"regret": cell} for agent, cell in zip(headings[1:], cells, strict=True)
            }
        elif task in TASKS and headings[-2:] == ["shipped PDP", "shipped throughput"]:
            published[task, cells[0]] = {"pdp": cells[-2], "throughput": cells[-1]}
    shipped = {(path.parent.name, path.stem) for path in ROOT.glob("agents/ehrx_agents/policies/*/*.json")}
    assert set(published) == shipped
    assert {task for task, _ in shipped} == set(TASKS)
    for (task, agent), figures in published.items():
        policy = load_policy(task, agent)
        assert policy.link == TASKS[task].link
        score = scorer_of(TASKS[task]).score(policy)
        assert {key: formatting.cell(score, key) for key in figures} == figures
