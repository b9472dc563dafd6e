"""The README and the docs say what the code does."""

import re
import shlex

import nbclient
import nbformat
import pytest
import typer

import ehrx_gym
from ehrx_agents import load_policy
from ehrx_baselines import TASKS, cli, formatting
from ehrx_baselines.scoring import scorer_of
from pages import DOCS, examples, run
from support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
IN_DEPTH = ("recipes", "constrained")  # test_recipes.py checks what their examples compute


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.stem not in IN_DEPTH], ids=lambda p: p.stem
)
def test_a_pages_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run(code := "\n".join(examples(page)))
    printed = capsys.readouterr().out.splitlines()
    assert printed
    assert set(re.findall(r"# prints (.*)", code)) <= set(printed)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_a_page_imports_the_package_before_it_uses_the_bare_id(page):
    before, used, _ = "\n".join(examples(page)).partition('"EHReceiverARQ-v0"')
    assert not used or re.search(r"^(from|import) ehrx_", before, re.M)


def test_every_command_line_of_the_pages_parses():
    commands = typer.main.get_command(cli.app).commands
    text = "".join(page.read_text("utf-8") for page in PAGES)
    lines = re.findall(r"^(?:\$ )?ehrx (.*)", text, re.M)
    assert len(lines) > 20
    for line in lines:
        name, *words = cli.sweep.with_negative_values(shlex.split(line, comments=True))
        commands[name].make_context(name, words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path):
    def shown(notebook):
        """Each output's text or, for a figure, its formats."""
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return [output.get("text") or sorted(output.data) for output in outputs]

    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    stored = shown(notebook)
    nbclient.execute(notebook, cwd=tmp_path, coalesce_streams=True)
    assert stored and shown(notebook) == stored


@pytest.mark.parametrize(
    ("claim", "page", "source"),
    [
        (r"optimal\S* on (\S+ of \S+) random links", "results", "is certified on {} random links"),
        (r"(\S+) states in (\S+) s, where", "speed", "| scale 100 | {} | {} |"),
        (r"in HiGHS takes (\S+) s", "speed", "in HiGHS takes {} s"),
        (r"It solves (\S+) states in (\S+) s", "speed", "| B = 200,000 | {} | {} |"),
        (r"(\S+) times as fast as FrozenLake", "speed", "{} times as fast as Gymnasium's FrozenLake"),
        (r"A batch of (\S+) steps (\S+) times", "speed", "| {} | ANY | {} |"),
    ],
)
def test_the_readmes_headline_figures_are_those_of_the_pages_that_measure_them(claim, page, source):
    readme, measured = (" ".join(each.read_text("utf-8").split()) for each in (PAGES[0], DOCS / f"{page}.md"))
    wanted = source.format(*re.search(claim, readme).groups())
    assert re.search(re.escape(wanted).replace("ANY", r"\S+"), measured), wanted


def test_the_citation_names_this_version():
    assert f"\nversion: {ehrx_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text()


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
