import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ehrx_baselines import outputs
from ehrx_baselines.benchmark import workers
from ehrx_baselines.benchmark.runs import Run
from ehrx_gym import Bernoulli, Link, Nakagami, Policy, Rician, evaluate
from ehrx_gym.link import from_description
from support import SAMPLES


def rows_in(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.fixture
def trace(tmp_path):
    """Sunny spells of 50 readings, with a negative night offset and a name that is markup in two ways."""
    power = np.tile(np.repeat([-0.5, 40.0, 100.0, 40.0], 50), 10)
    path = tmp_path / "$\\sun$ [red].csv"
    path.write_text("n,[bold]ghi\n" + "".join(f"{n},{value}\n" for n, value in enumerate(power)))
    return path


def test_solve_saves_a_policy_that_evaluate_scores(ehrx):
    solved = ehrx("solve --min-throughput 0.38 --json --out best.json").json
    assert (solved["pdp"], solved["throughput"], solved["certified"]) == pytest.approx(
        (0.0261944, 0.38, True), rel=1e-6
    )
    scored = ehrx("evaluate best.json --min-throughput 0.38 --json").json
    assert scored["pdp"] == solved["pdp"] and scored["pdp_ratio"] == pytest.approx(1)
    assert "0.0261943975" in ehrx("solve --min-throughput 0.38 --method dinkelbach").out
    assert ehrx("solve --drop-penalty 5 --json").json["reward"] == pytest.approx(0.3412094364)


def test_gap_closed_is_undefined_where_myopic_is_optimal(ehrx):
    assert ehrx("evaluate myopic --json").json["gap_closed"] == pytest.approx(0, abs=1e-12)
    assert ehrx("evaluate random --protocol no_feedback --json").json["gap_closed"] is None


@pytest.mark.parametrize(
    ("flags", "link"),
    [
        (
            "--harvest 0:0.25,3:0.75 --channel 0.5 --max-attempts 2",
            Link(max_attempts=2, harvest={0: 0.25, 3: 0.75}, channel=0.5),
        ),
        (
            "--harvest-rate 0.3 --k-factor 4 --tx-power 2",
            Link(harvest=Bernoulli(0.3), channel=Rician(4, tx_power=2)),
        ),
        (
            "--link base.toml --sample-cost 1 --channel nakagami",
            Link(sample_cost=1, feedback_cost=2, channel=Nakagami(rate=1)),
        ),
    ],
)
def test_flags_override_the_link_file_and_the_default(flags, link, ehrx):
    Link(feedback_cost=2, channel=Rician(3, rate=1)).save("base.toml")
    assert from_description(ehrx(f"solve --json {flags}").json["link"]) == link


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve --harvest 0:0.5,6:0.6", "sum to 1.1"),
        ("solve --harvest-rate nan", "nan"),
        ("solve --sample-cost -1", "at least 0"),
        ("solve --decode-cost 1.5", "--decode-cost"),
        ("solve --protocol adaptve", "did you mean 'adaptive'"),
        ("solve --max-atempts 3", "--max-attempts"),
        ("solve --battery-capacity 1000000000", "limit is 2,000,000"),
        ("solve --min-throughput 0.5 --out good.json", "0.4248411943"),
        ("solve --link absent.toml", "No such file"),
        ("solve --link good.json", "not a valid TOML link file"),
        ("solv", "solve"),
        ("evaluate broken.json", "damaged"),
        ("evaluate good.json --feedback-cost 2", "another link"),
        ("train --out good.json/inside", "cannot write"),
        ("compare --out good.json", "it is a file"),
        ("compare --min-throughput 0.5", "0.4248411943"),
        ("compare --regimes 2", "need --trace"),
        ("train dqn --set gama=1", "did you mean 'gamma'"),
        ("train absent.py:mine", "cannot use the agent"),
        ("sweep harvest-rat 0.5", "did you mean 'harvest-rate'"),
        ("sweep max-attempts 1:4:0", "start:stop:step"),
        ("sweep max-attempts 2,2.5", "whole number"),
        ("benchmark --task larg", "did you mean 'large'"),
        ("benchmark --agent dqn --task floor-0.30", "does not take a throughput floor"),
        ("fit good.json --harvest-rate 0.2", "the trace gives the harvest"),
        ("fit broken.json", "cannot read broken.json"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(command, message, ehrx, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "perform", lambda *_: pytest.fail("training started"))
    contents = {"good.json": (SAMPLES / "policy-v1.json").read_text(), "broken.json": '{"format": "ehrx-pol'}
    for name, content in contents.items():
        Path(name).write_text(content)
    assert message in ehrx(command).error
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == contents


@pytest.mark.slow
def test_train_saves_its_policy_its_run_and_tensorboard_scalars(ehrx):
    result = ehrx("train dqn --slots 2000 --set width=8 --seed 3 --tensorboard logs --json").json
    run = Run.load("results/train/dqn-seed3.run.json")
    assert run.policy == Policy.load(result["file"]) and evaluate(run.policy).pdp == result["pdp"]
    assert run.settings["width"] == 8 and "torch" in run.versions
    scalars = EventAccumulator("logs/dqn-seed3").Reload().Scalars("exact/pdp")
    assert [event.step for event in scalars] == [point.slots for point in run.curve]
    assert scalars[-1].value == pytest.approx(result["pdp"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "agents"), [("", ["ppo", "dqn"]), ("--min-throughput 0.3", ["ppo-lagrangian"])]
)
def test_compare_writes_everything(flags, agents, ehrx):
    first = ehrx(f"compare --slots 1500 --workers 1 --json --out a {flags}").json
    assert first == json.loads(Path("a/results.json").read_text())
    assert [row["policy"] for row in first["results"]] == [
        "optimal",
        "myopic",
        "random",
        "thresholds",
        *agents,
    ]
    for row, written in zip(first["results"], rows_in("a/results.csv"), strict=True):
        name = row["policy"] + ("" if row["seed"] is None else f"-seed{row['seed']}")
        result = evaluate(Policy.load(f"a/policies/{name}.json"))
        assert (result.pdp, result.throughput, result.reward()) == (
            row["pdp"],
            row["throughput"],
            row["reward"],
        )
        assert float(written["pdp"]) == row["pdp"]
    assert Image.open("a/compare.png").width > 1000


@pytest.mark.slow
def test_sweep_over_the_floor_and_over_a_link_field(ehrx):
    rows = ehrx("sweep min-throughput 0.3:0.46:0.04 --json").json["results"]
    assert [row["min_throughput"] for row in rows] == [0.3, 0.34, 0.38, 0.42, 0.46]
    assert rows[2]["pdp"] == pytest.approx(0.02619439747) and rows[4]["pdp"] is None
    assert ehrx("sweep feedback-cost 1,3 --min-throughput 0.3 --out costs").status == 0
    assert [float(row["pdp"]) for row in rows_in("costs/sweep.csv")] == pytest.approx(
        [0.01658990733, 0.01678292391]
    )
    assert (
        ehrx("sweep protocol adaptive,no_feedback").status == 0 and Image.open("costs/sweep.png").width > 1000
    )


@pytest.mark.slow
def test_figures_come_with_their_data(ehrx):
    written = ehrx("figures --step 0.2 --out . --json").json["files"]
    assert (
        sorted(Path(name).read_bytes()[:4] for name in written if name[-3:] != "csv")
        == [b"%PDF"] * 2 + [b"\x89PNG"] * 2
    )
    points = {
        tuple(row.values())[:4]: float(row["optimal_pdp"]) for row in rows_in("pdp-vs-harvest-rate.csv")
    }
    assert points["4", "0.3", "adaptive", "0.6"] == pytest.approx(0.01658990733)
    assert points["4", "0.3", "no_feedback", "0.6"] == 1
    silent = [row for row in rows_in("success-throughput-regions.csv") if row["protocol"] == "no_feedback"]
    assert [float(row["success_probability"]) for row in silent] == pytest.approx(
        [1 - 0.01591259687] * len(silent)
    )


@pytest.mark.slow
def test_fit_says_what_it_read_and_its_link_solves(ehrx, trace):
    said = ehrx("fit --regimes 3 --mean-harvest 4.5 --feedback-cost 2 --out link.toml", trace).out
    assert (
        "2,000 rows of column 1 '[bold]ghi' from $\\sun$ [red].csv" in said
        and "mean 45; 500 negative" in said
    )
    link = Link.load("link.toml")
    assert link.feedback_cost == 2 and [dict(law) for law in link.harvest.regimes] == [
        {0: 1},
        {4: 1},
        {10: 1},
    ]
    assert Path("link.png").exists() and ehrx("solve --link link.toml --json").json["certified"]
    assert ehrx("fit --regimes 1 --column 1 --json", trace).json["rows"] == 2000
    assert Link.load("link.toml").state_shape == (16, 4, 2)


@pytest.mark.slow
def test_compare_on_a_trace_shows_what_independence_costs(ehrx, trace):
    command = "compare --regimes 3 --min-throughput 0.38 --agent model-based --slots 50000 --trace"
    result = ehrx(command, trace, "--json").json
    rows = {row["policy"]: row for row in result["results"]}
    assert list(rows) == ["myopic", "iid-optimal", "markov-optimal", "thresholds", "model-based"]
    assert result["simulated"] and rows["thresholds"]["pdp"] <= rows["myopic"]["pdp_high"]
    assert rows["iid-optimal"]["pdp_low"] > 3 * rows["iid-optimal"]["predicted_pdp"]
    assert rows["markov-optimal"]["pdp"] == pytest.approx(rows["markov-optimal"]["predicted_pdp"], rel=0.1)
    assert all(row["floor_held"] == (row["throughput"] >= 0.38) for row in rows.values())
    assert "simulated, not exact" in ehrx(command, trace).out


def test_the_replayed_part_does_not_enter_the_fit(ehrx, trace):
    lines = trace.read_text().splitlines()
    Path("dark.csv").write_text("\n".join(lines[:1001] + [f"{n},1" for n in range(1000, 2000)]))
    sunny, dark = (
        ehrx("compare --regimes 3 --agent none --json --trace", path).json for path in (trace, "dark.csv")
    )
    assert sunny["link"] == dark["link"] and dark["results"][0]["pdp"] > 0.9 > sunny["results"][0]["pdp"]


def test_text_in_csv_is_not_a_formula(tmp_path):
    outputs.write_csv(tmp_path / "rows.csv", [{"name": "=1+1", "value": -2.5}])
    assert rows_in(tmp_path / "rows.csv") == [{"name": "'=1+1", "value": "-2.5"}]


def test_a_saved_optimum_is_scored_on_its_own_problem_and_penalties_are_labelled(ehrx):
    penalty = ehrx("solve --min-throughput 0.38 --out best.json --json").json["penalty"]
    scored = ehrx("evaluate best.json --json").json
    assert (scored["gap_closed"], scored["pdp_ratio"], scored["regret"]) == pytest.approx((1, 1, 0), abs=1e-9)
    assert (scored["min_throughput"], scored["drop_penalty"], scored["regret_penalty"]) == (0.38, 5, penalty)
    assert ehrx("evaluate best.json --drop-penalty 5 --json").json["gap_closed"] == pytest.approx(
        0.89, abs=0.005
    )
    assert re.search(rf"reward .* at penalty {penalty:.4g}", ehrx("solve --min-throughput 0.38").out)
    for command in ("evaluate best.json", "compare --agent none --min-throughput 0.38"):
        said = ehrx(command).out.lower()
        assert re.search(r"reward .*at penalty 5\b", said) and re.search(
            rf"regret .*at penalty {penalty:.4g}", said
        )


@pytest.mark.slow
def test_compare_repeats(ehrx, undrawn):
    first = ehrx("compare --agent q-learning --slots 1500 --json --out a").json
    assert "myopic" in ehrx("compare --agent q-learning --slots 1500 --out b").out
    assert first == json.loads(Path("b/results.json").read_text())


@pytest.mark.slow
def test_agents_side_by_side_give_what_each_gives_alone_and_a_failure_loses_no_other(ehrx, undrawn):
    Path("faulty.py").write_text("def mine(task, seed):\n    return 1 / 0\n")
    both = ehrx("compare --agent dqn,faulty.py:mine,ppo --slots 1500 --workers 2 --out both")
    assert both.status == 1 and re.search(
        r"mine, seed 0 failed: ZeroDivisionError.*faulty.py, line 2", both.err
    )
    for agent in ("dqn", "ppo"):
        alone = ehrx(f"train {agent} --slots 1500 --json").json["file"]
        assert Policy.load(alone) == Policy.load(f"both/policies/{agent}-seed0.json")
