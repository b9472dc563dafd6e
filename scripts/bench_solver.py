"""The solver's time and memory as links grow, and beside HiGHS and mdpsolver in the same run.

python scripts/bench_solver.py [growth] [highs] [mdpsolver]    # all three by default; the last needs [bench]
python scripts/bench_solver.py against FOLDER                  # beside the ehrx-gym that is checked out there

Every measurement has a new process, so nothing is cached. Imports are not timed.
"""

import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ehrx_gym import Bernoulli, Link, MarkovChannel, MarkovHarvest, Policy, evaluate, export, optimal, traces

FLOOR = 0.38


def scaled(scale: int) -> Link:
    """The default link at K = 8, in quanta `scale` times finer; one more per decode mixes the residues."""
    return Link("adaptive", 8, 15 * scale, 3 * scale, 3 * scale + 1, scale, {0: 0.4, 6 * scale: 0.6})


def wide(battery: int, amounts: int) -> Link:
    """Equally likely amounts from 0 up, with costs in proportion."""
    harvest = dict.fromkeys(range(amounts), 1 / amounts)
    return Link("adaptive", 4, battery, amounts // 2, amounts // 2, 3 * amounts // 20, harvest)


def solar_node() -> Link:
    """A 10 mF capacitor in quanta of 10 µJ and slots of 1 s, under a month of made-up sunlight."""
    minutes, rng = np.arange(30 * 1440), np.random.default_rng(0)
    clouds = rng.uniform(0.3, 1, len(minutes) // 30).repeat(30) * rng.uniform(0.8, 1.2, len(minutes))
    sun = (np.sin(minutes * np.pi / 720) + 0.2).clip(0) ** 1.5 * clouds
    harvest = traces.fit_harvest(sun, 7.5, 4, slots_per_reading=60).harvest
    return Link("adaptive", 4, 3445, 6, 2, 1, harvest, leak=0.3)


def many_regimes(count: int, battery: int) -> Link:
    """Regimes that all lead to each other and last ten slots, with harvest rates from 0.2 to 0.95."""
    transition = 0.9 * np.eye(count) + 0.1 * np.random.default_rng(0).dirichlet(np.ones(count), count)
    regimes = [Bernoulli(rate) for rate in np.linspace(0.2, 0.95, count).tolist()]
    return Link(battery_capacity=battery, harvest=MarkovHarvest(transition.tolist(), regimes))


def ours(link: Link, floor: float) -> tuple[float, float, float]:
    start = time.perf_counter()
    best = optimal.solve(link, floor)
    seconds = time.perf_counter() - start
    if not best.certified:
        raise RuntimeError(f"not certified: {link}")
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    return seconds, megabytes, best.pdp


def highs(link: Link, q: float) -> tuple[float, float]:
    """The last LP of the paper's algorithm, with SciPy's default settings; building it is not timed."""
    from ehrx_gym.chains.tables import compile_link
    from ehrx_gym.optimal.communicating import communicating_class
    from ehrx_gym.optimal.dinkelbach import OccupationProgram

    program = OccupationProgram(communicating_class(compile_link(link)), FLOOR)
    start = time.perf_counter()
    measure = program.minimise(q).x
    return time.perf_counter() - start, program.drops @ measure / (program.new_packets @ measure)


def best_reward(link: Link) -> tuple[float, float]:
    start = time.perf_counter()
    reward = optimal.best_reward(link).reward
    return time.perf_counter() - start, reward


def best_reward_in_a_row(link: Link) -> tuple[float]:
    """The median for each of 200 links that differ in their channel, as meters on many links meet them."""
    links = [replace(link, channel=chance) for chance in np.linspace(0.5, 0.9, 200).tolist()]
    return (float(np.median([best_reward(each)[0] for each in links])),)


def by_mdpsolver(link: Link) -> tuple[float, float]:
    """Its default method, for the average reward to 1e-9. Building its input is not timed."""
    import mdpsolver

    mdp, model = export.arrays(link, sparse=True), mdpsolver.model()
    rows = [matrix.tolil() for matrix in mdp.transitions]
    model.mdp(
        rewards=mdp.rewards.tolist(),
        tranMatProbs=[list(each) for each in zip(*(matrix.data for matrix in rows), strict=True)],
        tranMatColumns=[list(each) for each in zip(*(matrix.rows for matrix in rows), strict=True)],
    )
    start = time.perf_counter()
    model.solve(criterion="average", tolerance=1e-9)
    seconds = time.perf_counter() - start
    table = np.eye(4)[model.getPolicy()].reshape(*link.state_shape, 4)
    return seconds, evaluate(Policy(link, table, on_invalid="idle")).reward()


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def median(function: Callable[..., Any], *arguments: Any) -> Any:
    """Of three rounds, or of one if it is slow."""
    rounds = [alone(function, *arguments)]
    rounds += [alone(function, *arguments) for _ in range(2 * (rounds[0][0] < 2))]
    return sorted(rounds)[len(rounds) // 2]


def series() -> list[dict[str, tuple[Link, float]]]:
    """Each link after the first of a series has ten times the battery or the amounts of the one before."""
    return [
        {f"scale {scale}": (scaled(scale), FLOOR) for scale in (10, 100, 1000)},
        {f"B = {size:,}": (Link(battery_capacity=size), FLOOR) for size in (2000, 20_000, 200_000)},
        {f"B = {size:,}, 200 amounts": (wide(size, 200), 0.3) for size in (500, 5000)},
        {f"B = 5,000, {count} amounts": (wide(5000, count), 0.3) for count in (20, 200)},
        {
            "K = 8, B = 60, on_off(0.5, 10)": (
                Link("adaptive", 8, 60, channel=MarkovChannel.on_off(0.5, 10)),
                FLOOR,
            )
        },
        {"solar node": (solar_node(), 0.0)},
        {"64 regimes, B = 300": (many_regimes(64, 300), 0.0)},
    ]


def growth() -> None:
    print("| link | states | seconds | times the one before | peak MB |\n|---|--:|--:|--:|--:|")
    results: dict[Link, Any] = {}
    for links in series():
        before = None
        for name, (link, floor) in links.items():
            seconds, megabytes, _ = results[link] = results.get(link) or median(ours, link, floor)
            ratio = f"{seconds / before:.1f}" if before else ""
            print(
                f"| {name} | {math.prod(link.state_shape):,} | {seconds:.2f} | {ratio} | {megabytes:.0f} |",
                flush=True,
            )
            before = seconds


def against_highs() -> None:
    seconds, _, pdp = median(ours, scaled(100), FLOOR)
    peer, peer_pdp = alone(highs, scaled(100), pdp)
    print(f"scale 100: PDP {pdp:.8f}; HiGHS {peer:.1f} s, PDP {peer_pdp:.8f}; ratio {peer / seconds:.0f}")


def reward_links() -> dict[str, Link]:
    links = {"default": Link(), **{f"scale {scale}": scaled(scale) for scale in (10, 100, 450)}}
    return links | {"K = 8, B = 600": Link(max_attempts=8, battery_capacity=600)}


def against_mdpsolver() -> None:
    print("| link | best_reward, s | mdpsolver, s | ratio | its regret |\n|---|--:|--:|--:|--:|")
    for name, link in reward_links().items():
        (seconds, reward), (peer, peer_reward) = median(best_reward, link), median(by_mdpsolver, link)
        print(
            f"| {name} | {seconds:.3f} | {peer:.3f} | {peer / seconds:.1f} | {reward - peer_reward:.0e} |",
            flush=True,
        )


def against_checkout(folder: str) -> None:
    cases: dict[str, tuple[Any, ...]] = {"best_reward, 200 in a row": (best_reward_in_a_row, Link())}
    cases |= {f"best_reward, {name}": (best_reward, link) for name, link in reward_links().items()}
    cases |= {name: (ours, *problem) for links in series() for name, problem in links.items()}
    print("| case | seconds | there | ratio |\n|---|--:|--:|--:|")
    for name, case in cases.items():
        here = median(*case)[0]
        sys.path.insert(0, folder)  # a new process inherits this path
        there = median(*case)[0]
        sys.path.remove(folder)
        print(f"| {name} | {here:.4g} | {there:.4g} | {there / here:.2f} |", flush=True)


if __name__ == "__main__" and sys.argv[1:2] == ["against"]:
    against_checkout(sys.argv[2])
elif __name__ == "__main__":
    parts = {"growth": growth, "highs": against_highs, "mdpsolver": against_mdpsolver}
    for part in sys.argv[1:] or parts:
        parts[part]()
        print()
