"""Hold the solver against the LP and the evaluator on seeded random links.

python scripts/check_solver.py --links 2000
python scripts/check_solver.py --links 1000 --beyond    # Markov channels, HARQ and leaks
"""

import argparse
import math
import time
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

from ehrx_gym import Link, MarkovChannel, MarkovHarvest, Rayleigh, evaluate, myopic, optimal

MOST_STATES_FOR_THE_LP = 3000  # which every link of the paper's kind stays under


def random_amounts(rng: np.random.Generator, step: int) -> dict[int, float]:
    amounts = rng.choice(9, rng.choice([1, 1, 2, 2, 2, 3, 4]), replace=False) * step
    chances = rng.dirichlet(np.full(len(amounts), rng.choice([0.5, 3.0])))
    return dict(zip(amounts.tolist(), chances.tolist(), strict=True))


def random_link(rng: np.random.Generator) -> Link:
    """A link that often has a deterministic harvest, p of 0 or 1, zero costs or battery residues."""
    step = int(rng.choice([1, 1, 1, 2, 3]))
    harvest: dict[int, float] | MarkovHarvest = random_amounts(rng, step)
    if rng.random() < 0.15:
        count = int(rng.integers(2, 4))
        cycle, stay = np.roll(np.eye(count), 1, axis=1), rng.choice([0.0, 0.5, 0.95])
        transition = stay * np.eye(count) + (1 - stay) * cycle
        harvest = MarkovHarvest(transition.tolist(), [random_amounts(rng, step) for _ in range(count)])
    return Link(
        protocol=str(rng.choice(["adaptive", "adaptive", "adaptive", "non_adaptive", "no_feedback"])),
        max_attempts=int(rng.integers(1, 9)),
        battery_capacity=int(rng.integers(0, rng.choice([16, 30, 60]))),
        sample_cost=int(rng.integers(0, 5)) * step,
        decode_cost=int(rng.integers(0, 5)) * step,
        feedback_cost=int(rng.integers(0, 4)) * step,
        harvest=harvest,
        channel=float(rng.choice([0.0, 1.0, rng.uniform(0.02, 0.999)], p=[0.02, 0.2, 0.78])),
    )


def random_chain(rng: np.random.Generator) -> MarkovChannel:
    """A channel that is often periodic, and often has states that never or always decode."""
    count = int(rng.choice([1, 2, 2, 2, 3, 4]))
    cycle, stay = np.roll(np.eye(count), 1, axis=1), rng.choice([0.0, 0.5, 0.9])
    spread = rng.choice([0.0, 0.0, 0.2, 1.0])
    transition = stay * np.eye(count) + (1 - stay) * cycle
    transition += spread * (rng.dirichlet(np.ones(count), count) - transition)
    chances = [float(rng.choice([0.0, 1.0, rng.random()])) for _ in range(count)]
    csi, memory = str(rng.choice(["current", "sampled"])), int(rng.choice([1, 3, 12, 32, 32]))
    return MarkovChannel(transition.tolist(), chances, csi, memory)


def random_link_beyond(rng: np.random.Generator) -> Link:
    """A random link with a Markov channel, HARQ or a leak, which can exceed the mean harvest."""
    link, kind = random_link(rng), rng.random()
    link = replace(link, battery_capacity=link.battery_capacity % 30)
    if kind < 0.55:
        link = replace(link, channel=random_chain(rng))
    elif kind < 0.7:
        link = replace(link, harq=[float(rng.choice([0.0, 1.0, *rng.random(3)])) for _ in range(3)])
    elif kind < 0.8:
        link = replace(
            link, channel=Rayleigh(rate=rng.uniform(0.2, 3)), harq=rng.choice(["chase", "incremental"])
        )
    if kind >= 0.8 or rng.random() < 0.3:
        link = replace(
            link, leak=float(rng.choice([rng.random(), rng.uniform(0, 9), float(rng.integers(1, 5))]))
        )
    return link


def check(seed: int, beyond: bool = False) -> tuple[str, str]:
    """Solve one random problem both ways. Raises on a fault; returns how each method ended."""
    rng = np.random.default_rng(seed)
    link = random_link_beyond(rng) if beyond else random_link(rng)
    share = float(rng.choice([0.0, 1.0, rng.uniform(0.5, 1), rng.uniform(0.9, 1)]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", optimal.UncertifiedWarning)
        floor = share * optimal.max_throughput(link)
        caught.clear()
        solutions = [optimal.solve(link, floor)]
        flagged = bool(caught)
        lp = "not tried on so many states"
        if math.prod(link.state_shape) <= MOST_STATES_FOR_THE_LP:
            try:
                solutions.append(optimal.solve(link, floor, "dinkelbach"))
                lp = "certified" if solutions[1].certified else "not certified"
            except optimal.NumericalError:
                lp = "reported a failure"
    ours, greedy = solutions[0], evaluate(myopic(link))
    faults = {
        "is neither certified nor flagged": ours.certified == flagged,
        "is beaten by the myopic policy": greedy.throughput >= floor
        and greedy.pdp < ours.pdp * (1 - 1e-6) - 1e-100,
        "misses the floor": any(each.throughput < floor * (1 - 1e-9) for each in solutions),
        "differs from evaluate": any(evaluate(each.policy) != each.evaluation for each in solutions),
        "has a bound above its PDP": ours.lower_bound > ours.pdp,
        "is beaten by the LP": any(
            each.throughput >= floor and each.pdp < ours.lower_bound * (1 - 1e-9) for each in solutions
        ),
    }
    if any(faults.values()):
        raise RuntimeError(f"seed {seed}, {link}, floor {floor}: {[name for name in faults if faults[name]]}")
    if lp == "certified" and abs(solutions[1].pdp - ours.pdp) > 1e-6 * ours.pdp + 1e-100:
        # At the highest throughput, a shortfall of 1e-9 can buy a visibly lower PDP.
        lp = "lower by staying under the floor" if solutions[1].throughput < floor else "disagrees"
    if ours.certified:
        return "certified", lp
    return f"not certified: {str(caught[0].message).split(': ')[1]}", lp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--beyond", action="store_true")
    options = parser.parse_args()
    tally: Counter[str] = Counter()
    slowest = 0.0
    for seed in range(options.first_seed, options.first_seed + options.links):
        start = time.perf_counter()
        ours, lp = check(seed, options.beyond)
        slowest = max(slowest, time.perf_counter() - start)
        tally.update([f"lagrangian {ours}", f"dinkelbach {lp}"])
        if ours != "certified":
            print(f"seed {seed}: not certified")
    for outcome, count in sorted(tally.items()):
        print(f"{count:6} {outcome}")
    print(f"slowest link, both methods: {slowest:.2f} s")


if __name__ == "__main__":
    main()
