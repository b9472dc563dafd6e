"""Markov channels, HARQ and the leak: their definitions, files and errors."""

import json
import math
import tomllib

import numpy as np
import pytest
from scipy import special, stats

from ehrx_gym import Fading, Link, MarkovChannel, Nakagami, Policy, Rayleigh, Rician, evaluate, myopic
from ehrx_gym.link import harq_chances
from support import BEYOND, CHANNEL_REFERENCE, NEW_SCIPY, SAMPLES, random_policy


@pytest.mark.parametrize("case", CHANNEL_REFERENCE["rayleigh_two_states"])
def test_rayleigh_chains_match_the_reference(case):
    channel = MarkovChannel.rayleigh(case["doppler"], rate=1, tx_power=-1 / math.log1p(-case["outage"]))
    assert np.array(channel.transition) == pytest.approx(np.array(case["transition"]), rel=1e-8)


def test_rayleigh_levels_follow_sampled_gaussians():
    channel, rng = MarkovChannel.rayleigh(0.1, states=5, rate=0.8), np.random.default_rng(0)
    first, noise = rng.normal(size=(2, 1_000_000, 2)) / math.sqrt(2)
    correlation = special.j0(0.2 * math.pi)
    gains = [
        (part**2).sum(axis=1) for part in (first, correlation * first + math.sqrt(1 - correlation**2) * noise)
    ]
    outage = 1 - Rayleigh(rate=0.8).decode_probability
    edges = stats.expon.ppf([0, outage / 3, 2 * outage / 3, outage, (1 + outage) / 2, 1 - 1e-15])
    counts = np.histogram2d(*gains, bins=edges)[0]
    assert channel.decode_probabilities == (0, 0, 0, 1, 1)
    assert np.array(channel.transition) == pytest.approx(
        counts / counts.sum(axis=1, keepdims=True), abs=0.004
    )


@pytest.mark.parametrize("doppler", [1e-5, 1e-3])
def test_slow_fading_crosses_the_threshold_at_rices_rate(doppler):
    channel, level = MarkovChannel.rayleigh(doppler), math.sqrt(2) - 1
    assert channel.decode_probability == pytest.approx(math.exp(-level), rel=1e-8)
    assert channel.transition[1][0] == pytest.approx(math.sqrt(2 * math.pi * level) * doppler, rel=1e-4)


def test_an_on_off_channel_has_its_share_and_its_runs():
    channel = MarkovChannel.on_off(0.66, 10)
    assert np.allclose(channel.transition, CHANNEL_REFERENCE["links"][0]["link"]["channel"]["transition"])
    assert Link(channel=channel).decode_probability == pytest.approx(0.66)


@pytest.mark.parametrize("case", CHANNEL_REFERENCE["harq_on_rayleigh"])
@pytest.mark.parametrize(("scheme", "tolerance"), [("chase", 2e-9), ("incremental", 5.1e-7)])
def test_harq_matches_the_reference_to_its_digits(case, scheme, tolerance):
    for law in (Rayleigh(rate=case["rate"]), Fading(stats.expon(), rate=case["rate"])):
        assert harq_chances(Link(channel=law, harq=scheme)) == pytest.approx(case[scheme], abs=tolerance)


@pytest.mark.parametrize("scheme", ["chase", "incremental"])
@pytest.mark.parametrize(
    ("law", "gain"),
    [
        (Rician(3, rate=2, tx_power=1.5), stats.ncx2(2, 6, scale=1 / 8)),
        (Nakagami(0.5, rate=2, tx_power=1.5), stats.gamma(0.5, scale=2)),
        *[(Fading(gain, rate=2, tx_power=1.5), gain) for gain in (stats.lognorm(0.8), stats.poisson(0.7))],
        *([(Fading(stats.Binomial(n=3, p=0.3), rate=2), stats.binom(3, 0.3))] if NEW_SCIPY else []),
    ],
)
def test_harq_agrees_with_sampled_gains(law, gain, scheme):
    terms = law.tx_power * gain.rvs((500_000, 3), random_state=0)
    failed = terms.cumsum(axis=1) < 3 if scheme == "chase" else (1 + terms).cumprod(axis=1) < 4
    together = np.append(1, failed.mean(axis=0))
    chances = harq_chances(Link(max_attempts=3, channel=law, harq=scheme))
    assert chances == pytest.approx(1 - together[1:] / together[:-1], abs=0.005)


@pytest.mark.parametrize("scheme", ["chase", "incremental"])
@pytest.mark.parametrize("power", [1e-200, 1e-3, 1e11])
def test_harq_survives_extreme_powers_and_many_attempts(scheme, power):
    for law in (Rayleigh(tx_power=power), Rician(200, tx_power=power)):
        chances = harq_chances(Link(max_attempts=30, channel=law, harq=scheme))
        assert chances == pytest.approx([float(power > 1)] * 30, abs=1e-6)


def test_harq_with_ample_energy_drops_when_all_samples_fail_together():
    link = Link(harvest={7: 1}, channel=Nakagami(2, rate=2), harq="chase")
    assert evaluate(myopic(link)).pdp == pytest.approx(stats.gamma(8, scale=0.5).cdf(3), rel=1e-12)


def test_links_are_equal_when_their_dynamics_are():
    assert Link(leak=0) == Link() != Link(leak=0.1)
    assert Link(harq=[0.3, 0.6]) == Link(channel=0.1, harq=(0.3, 0.6, 0.6, 0.6, 0.9)) != Link(harq=[0.3])
    current, sampled = (
        [MarkovChannel.on_off(csi=csi, memory=n) for n in (2, 3)] for csi in ("current", "sampled")
    )
    assert len({Link(channel=channel) for channel in (*current, *sampled)}) == 3


@pytest.mark.parametrize("link", [*BEYOND.values(), Link(channel=stats.gamma(2), harq="incremental")])
def test_new_links_are_stored_as_version_2(link, tmp_path):
    policy = random_policy(link, 0)
    link.save(tmp_path / "link.toml")
    policy.save(tmp_path / "policy.json")
    assert Link.load(tmp_path / "link.toml") == link and Policy.load(tmp_path / "policy.json") == policy
    assert tomllib.loads((tmp_path / "link.toml").read_text())["version"] == 2
    assert json.loads((tmp_path / "policy.json").read_text())["version"] == 2


def test_a_file_with_nothing_new_is_still_version_1(tmp_path):
    Link.load(SAMPLES / "link-v1.toml").save(tmp_path / "link.toml")
    Policy.load(SAMPLES / "policy-v1.json").save(tmp_path / "policy.json")
    for name, read in (("link%s.toml", tomllib.loads), ("policy%s.json", json.loads)):
        assert read((tmp_path / (name % "")).read_text()) == read((SAMPLES / (name % "-v1")).read_text())


def test_version_2_files_load():
    channel = MarkovChannel([[0.9, 0.1], [0.25, 0.75]], [0.1, 1], "sampled", 12)
    assert Link.load(SAMPLES / "link-v2.toml") == Link(channel=channel, leak=0.25)
    link = Link(max_attempts=2, battery_capacity=8, harq="incremental", leak=1)
    assert Policy.load(SAMPLES / "policy-v2.json") == myopic(link)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MarkovChannel([[0.9, 0.2], [0.5, 0.5]], [0, 1]), "channel state 0 must sum to 1"),
        (
            lambda: MarkovChannel([[1, 0], [0.5, 0.5]], [0, 1]),
            "state 1 cannot be reached from channel state 0",
        ),
        (lambda: MarkovChannel([[0.5, 0.5]] * 2, [0, 0.5, 1]), "2 rows but decode_probabilities has 3"),
        (lambda: MarkovChannel([[1], [0.5, 0.5]], [0, 1]), "2 rows of 2"),
        (lambda: MarkovChannel([[1]], 0.5), "must be a list"),
        (lambda: MarkovChannel([[1]], [1.5]), "from 0 to 1"),
        (lambda: MarkovChannel.on_off(csi="curent"), "did you mean 'current'"),
        (lambda: MarkovChannel.on_off(memory=0), "at least 1"),
        (lambda: MarkovChannel.on_off(0.1, 2), "bad_run must be at least 9"),
        (lambda: MarkovChannel.on_off(1), "use channel=1"),
        (lambda: MarkovChannel.rayleigh(0), "doppler"),
        (lambda: MarkovChannel.rayleigh(rate=0), "always good"),
        (lambda: Link(channel=MarkovChannel.on_off(), harq="chase"), "HARQ on a Markov channel"),
        (lambda: Link(channel=0.5, harq="chase"), "only a probability"),
        (lambda: Link(harq="chace"), "did you mean 'chase'"),
        (lambda: Link(harq=[]), "one or more"),
        (lambda: Link(harq=True), "one or more"),
        (lambda: Link(leak=-1), "leak must be"),
        (lambda: Link(channel=MarkovChannel.on_off(memory=10**9)), "a memory of at most 7,812"),
    ],
)
def test_bad_values_get_one_clear_line(make, message):
    with pytest.raises(ValueError, match=message) as caught:
        make()
    assert "\n" not in str(caught.value)
