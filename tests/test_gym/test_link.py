import dataclasses
import inspect
import math
import pickle
import pydoc
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from ehrx_gym import Bernoulli, Fading, Link, MarkovHarvest, Nakagami, Rayleigh, Rician, evaluate, myopic
from support import MARKOV, NEW_SCIPY, SAMPLES


def test_defaults_are_the_papers():
    assert Link() == Link("adaptive", 4, 15, 3, 3, 1, {0: 0.4, 6: 0.6}, math.exp(1 - math.sqrt(2)))


def test_link_is_frozen_hashable_and_picklable():
    law = {0: 0.5, 2: 0.5}
    link = Link(harvest=law)
    law[2] = 0.9
    assert link.harvest == {0: 0.5, 2: 0.5}
    assert len({link, Link(harvest={2: 0.5, 0: 0.5}), pickle.loads(pickle.dumps(link)), Link(), MARKOV}) == 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        link.sample_cost = 1
    with pytest.raises(TypeError, match="harvest cannot be changed"):
        link.harvest[2] = 0.9


def test_the_signature_shows_every_field_with_its_default():
    shown = {name: each.default for name, each in inspect.signature(Link).parameters.items()}
    assert shown == {field.name: field.default for field in dataclasses.fields(Link)}
    assert "Link(protocol:str='adaptive',max_attempts:int=4," in "".join(
        pydoc.plain(pydoc.render_doc(Link)).replace("|", "").split()
    )


def test_subclasses_and_replace_work_and_a_misspelt_keyword_gets_a_suggestion():
    class Plain(Link):
        pass

    @dataclasses.dataclass(frozen=True, eq=False)
    class Named(Link):
        name: str = ""

    for link in (Link(), Plain(), Named(name="roof")):
        changed = dataclasses.replace(link, max_attempts=2.0)
        assert type(changed) is type(link) and changed == Link(max_attempts=2)
    assert changed.name == "roof"
    for kind in (Link, Plain):
        with pytest.raises(TypeError, match="did you mean 'max_attempts'"):
            dataclasses.replace(kind(), max_atempts=2)


def test_fading_laws_agree_with_sampled_gains():
    rng, count = np.random.default_rng(0), 400_000
    scattered = (rng.normal(size=count) + 1j * rng.normal(size=count)) / math.sqrt(2)
    gains = {
        Rayleigh(rate=1, tx_power=2): abs(scattered) ** 2,
        Rician(3, rate=1, tx_power=2): abs(math.sqrt(3 / 4) + scattered / 2) ** 2,
        Nakagami(2.5, rate=1, tx_power=2): rng.gamma(2.5, 1 / 2.5, count),
        Fading(stats.lognorm(0.8), rate=1, tx_power=2): rng.lognormal(0, 0.8, count),
    }
    for channel, gain in gains.items():
        assert Link(channel=channel).decode_probability == pytest.approx((gain >= 0.5).mean(), abs=0.003)


@pytest.mark.parametrize("channel", [Rician(0), Nakagami(1), stats.expon(), {"fading": "rayleigh"}])
def test_laws_reduce_to_rayleigh(channel):
    assert Link(channel=channel).decode_probability == pytest.approx(Link().decode_probability, rel=1e-12)


LISTED = stats.rv_discrete(values=([0.25, 1.0, 2.5], [0.2, 0.3, 0.5]))


@pytest.mark.parametrize(
    ("gain", "threshold", "p"),
    [
        (stats.bernoulli(0.3), 1, 0.3),
        *([(stats.Binomial(n=3, p=0.5), *case) for case in [(1, 0.875), (1.5, 0.5)]] if NEW_SCIPY else []),
        (stats.binom(3, 0.5), 3, 0.125),
        (stats.binom(3, 0.5), 3.5, 0),
        (stats.binom(3, 0.5, 0.1), 2.1, 0.5),
        (stats.binom(n=3, p=0.5, loc=-1), 1, 0.5),
        (stats.geom(0.25), 2.5, 0.5625),
        (stats.geom(0.25), 0.5, 1),
        (stats.hypergeom(4, 2, 2), 0.5, 5 / 6),
        (stats.randint(0, 10), 7, 0.3),
        *([(stats.make_distribution(stats.poisson)(mu=2), 1, 1 - math.exp(-2))] if NEW_SCIPY else []),
        (LISTED, 1, 0.8),
        (LISTED, 0.1, 1),
        (LISTED(loc=0.2), 1.3, 0.5),
    ],
)
def test_a_discrete_gain_decodes_from_the_threshold_up(gain, threshold, p):
    for channel in (
        Fading(gain, rate=1, tx_power=1 / threshold),
        Fading(gain, rate=math.log2(1 + threshold)),
    ):
        assert channel.decode_probability == pytest.approx(p, rel=1e-12)


@pytest.mark.parametrize("law", [Rician, Nakagami])
@pytest.mark.parametrize("shape", [0.5, 200, 1e5, 1e9])
def test_extreme_powers_give_a_certain_channel(law, shape):
    powers = (1e-200, 1e-11, 1e11, 1e200)
    assert [law(shape, tx_power=each).decode_probability for each in powers] == pytest.approx(
        [0, 0, 1, 1], abs=1e-5
    )


def test_saving_over_a_file_keeps_its_permissions(tmp_path):
    path = tmp_path / "link.toml"
    path.touch()
    for mode in (0o600, 0o664):
        path.chmod(mode)
        Link().save(path)
        assert path.stat().st_mode & 0o777 == mode and Link.load(path) == Link()


@pytest.mark.parametrize(
    ("fields", "pdp"),
    [
        (
            {"sample_cost": 0, "decode_cost": 0, "feedback_cost": 0, "battery_capacity": 0, "channel": 0.5},
            1 / 16,
        ),
        ({"channel": 0}, 1),
        ({"channel": 1, "harvest": {1000: 1}}, 0),
        ({"battery_capacity": 5}, 1),
        ({"harvest": {0: 1}}, 1),
        ({"max_attempts": 1, "harvest": {9: 1}, "channel": 0.25}, 0.75),
    ],
)
def test_extreme_links_are_valid(fields, pdp):
    assert evaluate(myopic(Link(**fields))).pdp == pytest.approx(pdp)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Link(harvest={0: 0.5, 6: 0.6}), "sum to 1.1"),
        (lambda: Link(harvest={0: math.nan, 6: 1}), "nan"),
        (lambda: Link(harvest={1.5: 1}), "whole number"),
        (lambda: Link(harvest={"1": 0.5, 1: 0.5}), "twice"),
        (lambda: Link(harvest={}), "sum to 0"),
        (lambda: Link(harvest=0.6), "Bernoulli"),
        (lambda: Link(sample_cost=-1), "sample_cost must be a whole number of at least 0"),
        (lambda: Link(decode_cost=2.5), "decode_cost"),
        (lambda: Link(battery_capacity=math.nan), "battery_capacity"),
        (lambda: Link(battery_capacity=True), "battery_capacity"),
        (lambda: Link(max_attempts=0), "at least 1"),
        (lambda: Link(channel=1.2), "from 0 to 1"),
        (lambda: Link(channel=math.nan), "nan"),
        (lambda: Link(channel=stats.gamma), "parameters"),
        (lambda: Link(channel=stats.gamma(-1)), "nan"),
        (lambda: Link(protocol="adaptiv"), "did you mean 'adaptive'"),
        (lambda: Link(batery_capacity=3), "did you mean 'battery_capacity'"),
        (lambda: Bernoulli(rate=-0.1), "from 0 to 1"),
        (lambda: Rayleigh(tx_power=0), "above 0"),
        (
            lambda: MarkovHarvest([[1, 0], [0, 1]], [{0: 1}, {1: 1}]),
            "regime 1 cannot be reached from regime 0",
        ),
        (lambda: MarkovHarvest([[0.5, 0.6], [0.5, 0.5]], [{0: 1}, {1: 1}]), "regime 0 must sum to 1"),
        (lambda: MarkovHarvest([[1]], [{0: 1}, {1: 1}]), "2 rows of 2"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_oversized_link_is_refused_before_memory_is_taken():
    assert math.prod(Link(battery_capacity=249_999).state_shape) == 2_000_000
    tracemalloc.start()
    with pytest.raises(ValueError, match="the limit is 2,000,000"):
        Link(battery_capacity=10**10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize(
    "link",
    [Link(), MARKOV, Link(harvest={1: 1 / 3, 7: 2 / 3}, channel=Rician(2)), Link(channel=stats.gamma(2))],
)
def test_link_file_round_trip(link, tmp_path):
    link.save(tmp_path / "link.toml")
    assert Link.load(tmp_path / "link.toml") == link


def test_version_1_link_file_loads():
    harvest = MarkovHarvest([[0.9, 0.1], [0.25, 0.75]], [Bernoulli(0.2, 4), {3: 0.5, 8: 0.5}])
    expected = Link("non_adaptive", 3, 12, 2, 3, 1, harvest, Rician(2.0, rate=0.8, tx_power=1.5))
    assert Link.load(SAMPLES / "link-v1.toml") == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("change", [str.upper, lambda text: "# café\n" + text])
def test_resaved_link_file_reads_the_same(encoding, change, tmp_path):
    text = change((SAMPLES / "link-v1.toml").read_text()).replace("\n", "\r\n")
    (tmp_path / "link.toml").write_bytes(text.encode(encoding))
    assert Link.load(tmp_path / "link.toml") == Link.load(SAMPLES / "link-v1.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 3", "upgrade ehrx-gym"),
        ("ehrx-link", "other", "ehrx-link"),
        ("sample_cost", "sample_cots", "did you mean 'sample_cost'"),
        ("rate = 0.8", "rate = 0,8", r"line \d+"),
    ],
)
def test_faulty_link_file_is_explained(old, new, message, tmp_path):
    (tmp_path / "link.toml").write_text((SAMPLES / "link-v1.toml").read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        Link.load(tmp_path / "link.toml")
