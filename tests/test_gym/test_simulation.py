import pytest

from ehrx_gym import Bernoulli, Link, evaluate, myopic, optimal, simulate
from support import MARKOV


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "confidence", "most"),
    [
        (Link(), 0.9, 0.97),
        (MARKOV, 0.8, 0.9),
        (
            Link(battery_capacity=300, harvest=Bernoulli(0.85)),
            0.9,
            0.99,
        ),  # a slow start from an empty battery
        (Link(max_attempts=9, harvest={7: 1}), 0.9, 1.0),  # usually no drop is seen
    ],
)
def test_intervals_cover_at_their_stated_rate(link, confidence, most):
    policy = myopic(link)
    exact = evaluate(policy)
    runs = [simulate(policy, 10_000, seed, confidence=confidence) for seed in range(300)]
    for name in ("pdp", "throughput"):
        covered = sum(getattr(exact, name) in getattr(run, name) for run in runs) / 300
        assert confidence - 0.05 <= covered <= most


def test_a_long_run_pins_a_randomised_markov_optimum():
    best = optimal.solve(MARKOV, 0.22)
    run = simulate(best.policy, 4_000_000, seed=0, confidence=0.999)
    assert best.pdp in run.pdp and best.throughput in run.throughput
    assert run.pdp.high - run.pdp.low < 0.03 * best.pdp


def test_the_same_seed_gives_the_same_result():
    first, again, other = (simulate(myopic(Link()), 5000, seed) for seed in (1, 1, 2))
    assert first == again != other
