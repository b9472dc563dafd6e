import base64
import io
import re

import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.colors import to_rgba_array
from PIL import Image

from ehrx_gym import Link, Policy, export, optimal
from ehrx_gym.readable import picture
from support import BEYOND, random_policy


def displayed(value):
    """The HTML that IPython would send, with its one picture checked and taken out."""
    forms, _ = DisplayFormatter().format(value)
    assert forms["text/plain"].startswith(("<Policy", "Solution", "Frontier"))
    [data] = re.findall(r'src="data:image/png;base64,([^"]*)"', forms["text/html"])
    assert max(Image.open(io.BytesIO(base64.b64decode(data))).size) < 2000
    return forms["text/html"].replace(data, "")


@pytest.mark.slow
def test_a_solution_and_its_policy_show_their_figures_and_rules():
    best = optimal.solve(Link(), 0.38)
    assert f"<pre>{export.rules(best.policy)}</pre>" in displayed(best.policy)
    assert "<td>0.0261944</td><td>0.38</td>" in displayed(best) and displayed(best.policy) in displayed(best)
    assert list(DisplayFormatter().format(Policy)[0]) == ["text/plain"]


def test_a_frontier_shows_both_its_ends():
    frontier = optimal.frontier(Link())
    text = displayed(frontier)
    assert all(f"<td>{frontier.pdp[end]:.7g}</td>" in text for end in (0, -1)) and text.count("<tr>") == 12


def test_a_large_trained_policy_stays_short():
    assert len(displayed(random_policy(BEYOND["all"], 0))) < 3000


def test_the_picture_colours_each_action_and_where_the_policy_randomises():
    policy = optimal.solve(Link(), 0.38).policy
    before, _ = picture.draw(policy).axes
    kinds = np.where(policy.probabilities.max(-1) < 1, 4, policy.probabilities.argmax(-1))[:, :3, 0].T
    assert [label.get_text() for label in before.get_yticklabels()] == [
        "attempt 1",
        "attempt 2",
        "attempts 3 to 4",
    ]
    assert (before.images[0].get_array() == to_rgba_array(picture.COLOURS)[kinds]).all() and 4 in kinds
