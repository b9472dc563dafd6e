"""Set trained agents beside the optimal and the simple policies, all scored exactly.

python scripts/compare.py [SLOTS]

These "ppo" and "dqn" train at length on a known link. For suite 2's online learners, use `run_trial`.
"""

import sys

from ehrx_baselines import compare
from ehrx_gym import Link

slots = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000
result = compare(Link(), agents=["ppo", "dqn"], drop_penalty=5.0, slots=slots, workers=2)
print(result)  # result.table is a DataFrame, and result.save("folder") writes the policies and a figure
