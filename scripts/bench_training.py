"""Wall time to close 95% of the gap: masked PPO beside stable-baselines3's default PPO, in the same run.

python scripts/bench_training.py [SEEDS]

Default PPO is given 200,000 slots. Time spent on scoring checkpoints is left out.
"""

import sys

from ehrx_agents import Task, train
from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.runs import Job, perform
from ehrx_baselines.benchmark.training_suite import TrainingSuite
from ehrx_baselines.scoring import scorer_of

task, suite = Task(), TrainingSuite()
train("ppo", task, slots=1)  # loads torch, so that neither contender pays for it
for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 1):
    times = []
    for entrant in enter(["ppo", "sb3-ppo"], {"sb3-ppo.slots": 200_000}, suite):
        curve = perform(Job(suite, "default", task, entrant, seed)).curve
        gaps = [
            scorer_of(task).score_rates(point.throughput, point.drop_rate)["gap_closed"] for point in curve
        ]
        reached = [point for point, gap in zip(curve, gaps, strict=True) if gap >= 0.95]
        times.append((reached or curve[-1:])[0].seconds)
        outcome = "reached 95%" if reached else f"was stopped, at best {max(gaps):.1%},"
        print(f"seed {seed}: {entrant.name} {outcome} after {times[-1]:.1f} s", flush=True)
    print(f"seed {seed}: ratio {times[1] / times[0]:.1f}")
