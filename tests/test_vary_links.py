"""The experiment on links that change, of docs/results.md, at a small size."""

import numpy as np
import pytest

import support
from ehrx_gym import myopic, score
from support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def script():
    return support.script("vary_links")


def test_it_makes_the_pages_table_and_figure(script, tmp_path, capsys):
    plan = script.Plan(links=4, training_slots=64, training_envs=4, groups=1, receivers=2, changes=1)
    script.main(tmp_path, plan)
    page = (ROOT / "docs" / "results.md").read_text()
    heading, _, *rows = capsys.readouterr().out.splitlines()
    assert heading in page and len(rows) == 6 and all(f"|{row.split('|')[1]}|" in page for row in rows)
    assert (tmp_path / "varying-links.png").read_bytes().startswith(b"\x89PNG")


def test_long_after_a_change_a_fixed_policy_has_its_exact_regret(script):
    plan = script.Plan(links=8, receivers=600, changes=1)
    mean, margin = script.mean_and_margin(script.since_change("myopic", plan, 0), 100, 500)
    exact = score(myopic(script.MEAN_LINK), plan.keywords(test=True)["links"]).regret
    assert abs(mean - exact) < 1.5 * margin < 0.15 * exact


def test_forgetting_recovers_from_a_change(script):
    plan = script.Plan(links=8, receivers=1, changes=4)
    forgets, remembers = (
        script.model_based(plan, 0, half_life).reshape(5, 500) for half_life in (50, np.inf)
    )
    assert forgets[1:, 250:].mean() < remembers[1:, 250:].mean() / 3
