"""Set trained agents beside the optimal, myopic and random policies, all scored exactly.

python scripts/compare.py [SLOTS]
"""

import sys

from ehrx_agents import Task, train
from ehrx_gym import Link, evaluate, myopic, optimal, uniform

slots = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000
link, penalty = Link(), 5.0
best = optimal.best_reward(link, penalty)
policies = {"optimal": best.policy, "myopic": myopic(link), "random": uniform(link)}
for agent in ("ppo", "dqn"):
    policies[agent] = train(agent, Task(link, penalty), seed=0, slots=slots)

print(f"{'policy':8}{'PDP':>10}{'throughput':>12}{'regret':>10}")
for name, policy in policies.items():
    result = evaluate(policy)
    print(f"{name:8}{result.pdp:10.5f}{result.throughput:12.5f}{best.reward - result.reward(penalty):10.5f}")
