"""Train one agent on a link of your own, score it exactly, and save its policy.

python scripts/train.py [SLOTS]

This "ppo" trains at length on a known link. For the online "ppo" that suite 2 ranks, use `run_trial`.
"""

import sys

from ehrx_agents import Task, train
from ehrx_gym import Bernoulli, Link, score

slots = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000
link = Link(harvest=Bernoulli(rate=0.5, amount=6))
policy = train("ppo", Task(link, drop_penalty=5.0), seed=0, slots=slots)
policy.save("ppo.json")

exact = score(policy, drop_penalty=5.0)
print(f"PDP {exact.pdp:.5f}, throughput {exact.throughput:.5f}, regret {exact.regret:.5f} per slot")
