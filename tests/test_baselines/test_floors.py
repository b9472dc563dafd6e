"""No table or plot favours a policy for missing the floor."""

import re
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ehrx_baselines as bench
from ehrx_baselines.benchmark import learning_plots

AGENTS = """
from ehrx_gym import optimal

def short(task, seed, checkpoint):
    checkpoint(100, policy := optimal.solve(task.link, 0).policy)  # the least PDP of all, far under the floor
    return policy

def once(task, seed):
    return optimal.solve(task.link, 0.3 if seed == 0 else task.min_throughput).policy

def exact(task, seed):
    return optimal.solve(task.link, task.min_throughput).policy
"""


@pytest.fixture(autouse=True)
def agents(ehrx, undrawn):
    Path("agents.py").write_text(AGENTS)
    exec(AGENTS, names := {})
    return {name: names[name] for name in ("short", "once", "exact")}


def labels(figure):
    texts = [text for each in (figure, *figure.subfigs) for legend in each.legends for text in legend.texts]
    texts += [text for axes in figure.axes for text in (axes.title, *axes.get_yticklabels())]
    return {" ".join(text.get_text().split()) for text in texts}


@pytest.mark.slow
def test_the_reports_tables_give_no_ratio_to_a_miss_and_mark_a_seed_that_misses(agents):
    report = bench.run_benchmark(agents, suite=1, tasks=["floor-0.35"], seeds=4, out="out")
    assert report.summary.set_index("policy").pdp_ratio["short"] < 0.8
    page = Path("out/report.html").read_text()
    first, second = re.findall(r"<table>.*?</table>", page, re.S)[:2]
    cells = dict(zip(re.findall("<th>(.*?)</th>", first), re.findall("<td>(.*?)</td>", first), strict=True))
    assert [cells[name] for name in agents] == [
        "missed*",
        "1.000*",
        "1.000",
    ] and "* Misses the throughput floor" in page
    assert re.search(r"<td>short</td><td>4</td><td>missed\*</td>.*<td>0.01591\*</td>", second)
    assert re.search(r"short .*missed\*", repr(report)) and "* Misses the throughput floor" in repr(report)
    for figure in (report.figure(), learning_plots.maps_and_losses(report.finished)):
        assert {"short (misses the floor)", "once (misses the floor)", "exact"} <= labels(figure)


def test_a_comparison_marks_the_miss_in_its_table_and_on_its_curve(agents):
    result = bench.compare(agents={"short": agents["short"]}, min_throughput=0.35)
    assert re.search(r"short +0 +0.01591\*", repr(result)) and not re.search(r"optimal .*\*", repr(result))
    figure = result.figure()
    assert "short (misses the floor)" in labels(figure)
    [crosses] = [line for line in figure.axes[0].lines if line.get_marker() == "x"]
    assert list(crosses.get_xdata()) == [100]


def test_train_and_evaluate_say_so_too(ehrx):
    assert "missed*" in ehrx("train agents.py:short --min-throughput 0.35 --tensorboard logs").out
    tags = EventAccumulator("logs/short-seed0").Reload().Tags()["scalars"]
    assert "exact/shortfall" in tags and "exact/pdp_ratio" not in tags
    said = ehrx("evaluate results/train/short-seed0.json").out
    assert re.search(r"gap closed +- +misses the floor 0.35", said)
    assert re.search(r"PDP / optimal +- +misses the floor 0.35", said)


def test_a_sweep_marks_where_the_myopic_policy_misses():
    result = bench.sweep(None, "min-throughput", [0.41, 0.422])
    assert re.findall(r"0.08369\*?", repr(result)) == ["0.08369", "0.08369*"]
    [crosses] = [line for line in result.figure().axes[0].lines if line.get_marker() == "x"]
    assert list(crosses.get_xdata()) == [0.422] and "misses the floor" in labels(result.figure())


def test_a_replay_under_the_floor_is_marked():
    days = np.tile(np.repeat([0, 100], 100), 6)  # a rhythm that an independent fit cannot know of
    Path("sun.csv").write_text("lux\n" + "".join(f"{each}\n" for each in days))
    problem = {"min_throughput": 0.35, "trace": "sun.csv", "trace_options": {"regimes": 1}}
    swept = bench.sweep(None, "leak", [0], max_pdp=0.9, **problem)
    assert swept.table.replayed_throughput[0] < 0.3 and "misses the floor" in labels(swept.figure())
    assert re.search(r"(?s)\d\* .*throughput of 0.\d+ misses the floor", " ".join(repr(swept).split()))
    compared = bench.compare(agents=[], **problem)
    assert "* Misses the throughput floor" in repr(compared) and "iid-optimal (misses the floor)" in labels(
        compared.figure()
    )
