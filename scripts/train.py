"""Train one agent on a link of your own, score it exactly, and save its policy.

python scripts/train.py [SLOTS]
"""

import sys

from ehrx_agents import Task, train
from ehrx_gym import Bernoulli, Link, evaluate, optimal

slots = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000
task = Task(Link(harvest=Bernoulli(rate=0.5, amount=6)), drop_penalty=5.0)
policy = train("ppo", task, seed=0, slots=slots)
policy.save("ppo.json")

result = evaluate(policy)
regret = optimal.best_reward(task.link, task.drop_penalty).reward - result.reward(task.drop_penalty)
print(f"PDP {result.pdp:.5f}, throughput {result.throughput:.5f}, regret {regret:.5f} per slot")
