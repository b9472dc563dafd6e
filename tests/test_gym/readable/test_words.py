import re

import numpy as np
import pytest

from ehrx_gym import Link, MarkovChannel, Policy, export, myopic, optimal
from ehrx_gym.link import components
from ehrx_gym.policy import reachable
from ehrx_gym.readable import chart, words
from support import BEYOND, random_policy

ACTIONS = {"idle": 0, "ACK": 1, "sample": 2, "ACK at once": 3, "sample and ACK at once": 3}
PHASES = {"until the packet is decoded": 0, "while a decoded packet is held": 1}


def chances_of(choice):
    others, _, likeliest = choice.removesuffix(")").rpartition(" (else ")
    row = np.zeros(4)
    for other in filter(None, others.split(" or ")):
        name, chance = other.split(" with chance ")
        row[ACTIONS[name]] = float(chance)
    row[ACTIONS[likeliest]] = 1 - row.sum()
    return row


def rows_of(text):
    """Each indented row, joined with its further lines, and the value of `decoded` that it stands under."""
    held = None
    for line in text.replace("\n      ", " ").splitlines():
        held = PHASES.get(line, held)
        if held is not None and line.startswith("  "):
            yield held, line


def place(link, held, spans):
    where = dict.fromkeys(components(link), slice(None)) | {"decoded": slice(held, held + 1)}
    for name, low, high in spans:
        where[name] = slice(int(low) - (name == "attempt"), int(high or low) + (name != "attempt"))
    return tuple(where.values())


def parsed(link, text):
    """The table that a reader gets from the rules, and how many rules speak of each state."""
    table, spoken = np.zeros((*link.state_shape, 4)), np.zeros(link.state_shape, int)
    for held, row in rows_of(text):
        condition, clauses = row.strip().split(": ")
        line, exceptions = np.tile([1.0, 0, 0, 0], (len(table), 1)), []
        for clause in re.split(r", (?!\d)", clauses) if clauses != "idle" else []:
            choice, word, levels = re.fullmatch(r"(.*) (from|at) (\d.*)", clause).groups()
            if word == "from":
                line[int(levels) :] = chances_of(choice)
            else:
                exceptions += [(int(level), chances_of(choice)) for level in re.findall(r"\d+", levels)]
        for level, chances in exceptions:
            line[level] = chances
        spans = re.findall(r"(\w+) (\d+)(?: to (\d+))?", condition.replace("attempts", "attempt"))
        where = place(link, held, spans)
        table[where] = line.reshape(-1, *[1] * (table.ndim - 2), 4)
        spoken[where] += 1
    return table, spoken


def occurring(link):
    """Every battery level of each line in which some state is reachable."""
    return np.broadcast_to(reachable(link).reshape(link.state_shape).any(axis=0), link.state_shape)


def test_the_rules_read_back_as_the_policys_table(policy):
    text, occurs = export.rules(policy), occurring(policy.link)
    table, spoken = parsed(policy.link, text)
    assert (spoken[occurs] == 1).all()
    np.testing.assert_allclose(table[occurs], policy.probabilities[occurs], rtol=5e-6, atol=0)
    assert max(map(len, text.splitlines())) <= 80


def test_the_map_reads_back_as_the_policys_actions(policy):
    link, text = policy.link, chart.text(policy)
    names = ["attempt", *list(components(link))[3:]]
    step = int(found[1]) if (found := re.search(r"column of (\d+) levels", text)) else 1
    sure = policy.probabilities.max(axis=-1) >= (0.9 if "no action has 90%" in text else 1)
    marks = np.where(sure, np.array(list(".as#"))[policy.probabilities.argmax(axis=-1)], "?")
    occurs, spoken = occurring(link), np.zeros(link.state_shape, int)
    for held, row in rows_of(text):
        cells = row.split()
        spans = [(name, *cell.partition("-")[::2]) for name, cell in zip(names, cells, strict=False)]
        where = place(link, held, [span for span in spans if span[1] != "any"])
        spoken[where] += 1
        for line in marks[where][:, occurs[where][0]].T:
            firsts = range(0, len(line), step)
            if "no further change" in text:
                firsts = firsts[: len("".join(cells[len(names) :]))]
                assert len(set(line[firsts[-1] + step - 1 :])) <= 1
            columns = [set(line[first : first + step]) for first in firsts]
            wanted = ["?" if "?" in each else "/" if len(each) > 1 else each.pop() for each in columns]
            assert "".join(cells[len(names) :]) == "".join(wanted)
    assert (spoken[occurs] == 1).all()
    assert max(map(len, text.splitlines())) <= 80


def test_the_papers_optimum_takes_four_rules():
    assert [row for _, row in rows_of(export.rules(optimal.best_reward(Link()).policy))] == [
        "  attempts 1 to 3: sample from 6, ACK at once from 13",
        "  attempt 4: sample from 6",
        "  attempts 2 to 3: ACK from 7",
        "  attempt 4: idle",
    ]


def test_side_states_that_make_no_difference_are_merged():
    link = Link(channel=MarkovChannel.on_off(0.5, 10))
    assert export.rules(myopic(link)) == export.rules(myopic(Link()))


def test_a_tiny_chance_keeps_its_digits():
    table = myopic(Link()).probabilities.copy()
    table[9, 0, 0] = [1.234567e-11, 0, 0, 1 - 1.234567e-11]
    assert "idle with chance 1.23457e-11 (else ACK at once) at 9" in export.rules(Policy(Link(), table))


def test_a_summary_of_a_softmax_gives_its_likeliest_actions_and_says_so():
    policy = random_policy(Link(), 3)
    text, occurs = words.rules(policy, 40), occurring(policy.link)
    assert "randomises in 100 states" in text and "another policy" in text and "chance " not in text
    assert (parsed(policy.link, text)[0].argmax(-1) == policy.probabilities.argmax(-1))[occurs].all()


@pytest.mark.parametrize("render", [words.rules, chart.text])
def test_a_summary_stops_after_a_whole_rule_and_says_so(render):
    policy = random_policy(BEYOND["all"], 1, deterministic=True)
    short, whole = render(policy, 10), render(policy)
    *kept, last = rows_of(short)
    assert kept == list(rows_of(whole))[: len(kept)] and 4 < len(kept) < 10
    assert "and more" in last[1] and "and more" not in whole


def test_a_summary_shows_the_start_of_a_rule_that_is_too_long():
    policy = random_policy(Link(battery_capacity=500), 0, deterministic=True)
    *kept, last = words.rules(policy, 10).splitlines()
    assert kept == words.rules(policy).splitlines()[:12] and "and more" in last


def test_the_map_of_a_large_battery_keeps_to_where_the_policy_changes():
    text = chart.text(myopic(Link(battery_capacity=5000)))
    assert "no further change up to 5000" in text and ".  .  s  #  #" in text
