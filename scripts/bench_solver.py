"""The solver's time and memory, beside one HiGHS solve of the same problem in the same run.

python scripts/bench_solver.py

Every measurement has a new process, so nothing is cached. Imports are not timed.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from ehrx_gym import Link, optimal
from ehrx_gym.chains.tables import compile_link
from ehrx_gym.optimal.communicating import core_of

FLOOR = 0.38


def scaled(scale: int) -> Link:
    """The default link at K = 8, in quanta `scale` times finer; one more per decode mixes the residues."""
    return Link("adaptive", 8, 15 * scale, 3 * scale, 3 * scale + 1, scale, {0: 0.4, 6 * scale: 0.6})


def ours(link: Link) -> tuple[float, float, float, int]:
    start = time.perf_counter()
    best = optimal.solve(link, FLOOR)
    seconds = time.perf_counter() - start
    if not best.certified:
        raise RuntimeError(f"not certified: {link}")
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    return seconds, megabytes, best.pdp, core_of(compile_link(link)).process.size


def highs(link: Link, q: float) -> tuple[float, float]:
    """The last LP of the paper's algorithm, with SciPy's default settings; building it is not timed."""
    from ehrx_gym.optimal.dinkelbach import OccupationProgram

    program = OccupationProgram(core_of(compile_link(link)), FLOOR)
    start = time.perf_counter()
    measure = program.minimise(q).x
    return time.perf_counter() - start, program.drops @ measure / (program.new_packets @ measure)


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    links = {f"scale {scale}": scaled(scale) for scale in (10, 100, 200, 450)}
    links |= {f"B = {size}": Link(max_attempts=8, battery_capacity=size) for size in (600, 6700)}
    results = {}
    print("| link | states | seconds | peak MB | PDP |\n|---|--:|--:|--:|--:|")
    for name, link in links.items():
        rounds = sorted(alone(ours, link) for _ in range(3 if link.battery_capacity <= 1500 else 1))
        seconds, megabytes, pdp, states = results[name] = rounds[len(rounds) // 2]
        print(f"| {name} | {states:,} | {seconds:.2f} | {megabytes:.0f} | {pdp:.8f} |", flush=True)
    seconds, _, pdp, _ = results["scale 100"]
    peer, peer_pdp = alone(highs, links["scale 100"], pdp)
    print(f"\nscale 100: HiGHS {peer:.1f} s (PDP {peer_pdp:.8f}), {peer / seconds:.0f} times as long as ours")
    print(f"scale 100 takes {seconds / results['scale 10'][0]:.1f} times as long as scale 10")


if __name__ == "__main__":
    main()
