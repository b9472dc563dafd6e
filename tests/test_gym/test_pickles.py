"""Objects that release 0.1 pickled, in the middle of their runs. The expected values are its own."""

import gzip
import hashlib
import pickle

import numpy as np
import pytest

from ehrx_gym import Link, evaluate, myopic, optimal
from support import SAMPLES, python

SAMPLE = SAMPLES / "objects-0.1.pickle.gz"


@pytest.fixture(params=["as stored", "stored again"])
def objects(request):
    stored = pickle.loads(gzip.decompress(SAMPLE.read_bytes()))
    return stored if request.param == "as stored" else pickle.loads(pickle.dumps(stored))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("plain", "60bc9ebc2a8dbce4"),
        ("markov", "84579a2bc85ff1f3"),
        ("replayed", "45be1ca90ea3ba45"),
        ("batch", "96b39ec70eaa2e95"),
        ("seeded batch", "931bdf5bafbaf18b"),
    ],
)
def test_an_environment_carries_on_with_its_run(name, expected, objects):
    env, digest = objects["envs"][name], hashlib.sha256()
    assert name != "markov" or env.render().startswith("slot 500   decoded 139   dropped 128")
    for step in range(700):
        action = step * 7 // 3 % 4
        observation, reward, _, truncated, info = env.step(np.full(3, action) if "batch" in name else action)
        observation = observation["observation"] if name == "markov" else observation
        for part in (observation, reward, truncated, info["energy_harvested"], info["action_mask"]):
            digest.update(np.asarray(part, float).tobytes())
    assert digest.hexdigest()[:16] == expected


@pytest.mark.parametrize("name", ["plain", "batch"])
def test_an_environment_keeps_its_spec(name, objects):
    assert objects["envs"][name].unwrapped.spec.id == "EHReceiverARQ-v0"


def test_results_open_whole(objects):
    best = objects["solution"]
    link = best.policy.link
    assert {link} == {Link("adaptive", 2, 7, 1, 2, 1, link.harvest)}
    assert (best.pdp, evaluate(best.policy).pdp) == pytest.approx([0.27451684614520644] * 2, rel=1e-12)
    assert best.regret_by_state(myopic(link)).sum() == pytest.approx(0.07561061253525875, rel=1e-9)
    assert objects["frontier"].pdp_at(0.4) == pytest.approx(best.pdp)
    assert best.pdp in objects["simulation"].pdp and "from 0 to 3" in str(objects["error"])
    assert objects["fit"].to_slots([0, 5])[1].tolist() == [0, 1] and objects["trace"].name == "ghi"
    assert objects["unused"].reset(seed=0)[0].shape == (3,)


@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported():
    python("-c", f"import gzip, pickle; pickle.load(gzip.open({str(SAMPLE)!r}))['solution'].advantage")


def test_new_pickles_hold_no_compiled_table(objects):
    fresh = pickle.dumps((optimal.solve(Link()), objects["envs"]))
    assert b"ehrx_gym.chains" not in fresh and b"Retired" not in fresh


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        (1, [1.4053656101348502, 1.3561614836198734, 1.348197060353999]),
        (2, [1.4053656101348502, 1.3561614836198734, 1.348197060353999]),
        (3, [0.3320270931630757, 0.34906948427937046, 0.7866398203221188]),
    ],
)
def test_meters_that_were_pickled_in_an_episode_finish_it(version, expected):
    one, many = pickle.loads(gzip.decompress((SAMPLES / f"meters-v{version}.pickle.gz").read_bytes()))
    single, batch = [(one.step(0)[4], many.step(np.zeros(2, int))[4]) for _ in range(5)][-1]
    assert [single["mean_regret"], *batch["mean_regret"]] == pytest.approx(expected)
    assert version < 3 or "battery |0 6|9 9|6 9|9 9|2 8|8 8|9 9|9 3|9 9|9 9" in one.render()


def test_environments_over_several_links_go_on_to_links_that_they_had_not_solved():
    one, many, exact = pickle.loads(gzip.decompress((SAMPLES / "link-lists-v1.pickle.gz").read_bytes()))
    with pytest.warns(RuntimeWarning, match="does not bind"):
        infos = [(one.step(step % 4)[4], many.step(np.full(2, step % 4))[4]) for step in range(17)]
    single, batch = infos[-1]
    assert [info["link_index"] for info, _ in infos[1::4]] == [2, 3, 3, 3]
    assert [single["mean_regret"], *batch["mean_regret"]] == pytest.approx(
        [1.1129897909577053, 1.2484217852932367, 0.7924996663360087]
    )
    assert [each.policy.link.battery_capacity for each in exact.by_link] == [7, 9]
