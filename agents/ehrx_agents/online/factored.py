"""A learner that pools its experience over the levels of the battery.

It is told no rules, and makes two assumptions about the first component of the observation, the battery. A
slot's outcome, which is the battery's step, the reward and the other components, does not depend on the
level, except that the battery stops at empty and at full. And an action that is feasible stays so at higher
levels. So it counts outcomes by *context*, the other components, and plans for every level with those counts.
"""

import numpy as np

from ehrx_agents.online.counts import Outcomes, cautious, distinct, plan, usual_actions
from ehrx_agents.online.memory import SHARP, Memory, greedy, novelty, pauses
from ehrx_agents.online.settings import FactoredSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_gym.base.arrays import Array, Floats


def learn_factored(trial: Trial, settings: FactoredSettings, seed: int) -> Agent:
    """The best policy of the pooled model."""
    memory = Memory(trial, "state", seed, ["energy_harvested", "energy_spent"])
    levels = int(memory.space.nvec[0])
    contexts: dict[bytes, int] = {}
    of_observation: list[int] = []
    table, values, usual = np.zeros((0, 4)), np.zeros(0), np.zeros(4)

    def action_values(observation: Array) -> Floats:
        row = contexts.get(np.asarray(observation[1:], dtype=np.int64).tobytes(), len(table)) * levels
        return table[row + observation[0]] if row < len(table) else usual

    logits = np.zeros((0, 4))
    for slot in pauses(trial.slots, settings.interval):
        memory.act(slot, logits, action_values, SHARP)
        for rest in memory.observations[len(of_observation) :, 1:]:
            of_observation.append(contexts.setdefault(rest.tobytes(), len(contexts)))
        states = np.array(of_observation) * levels + memory.observations[:, 0]
        model, usual = _pooled(memory, states, len(contexts), levels), usual_actions(memory)
        sweeps = settings.sweeps * (1 if slot < trial.slots else 10)
        table, values = plan(cautious(model, settings), model.masks, values, sweeps)
        logits = (table + settings.optimism * novelty(model.visits))[states]
    unseen = memory.agent(action_values)

    def agent(observation: Array, mask: Array) -> Array:
        row = action_values(observation)
        return unseen(observation, mask) if row is usual else greedy(row, mask)

    return agent


def _pooled(memory: Memory, states: Array, contexts: int, levels: int) -> Outcomes:
    """Each context's outcomes at every level. `states` has levels · context + level for each observation."""
    before, actions, rewards, after = memory.transitions()
    (context, level), (reached, ended) = (np.divmod(states[each], levels) for each in (before, after))
    # A battery that ends full or empty hides its step, but the slot's `info` has the energies.
    reported = (memory.reported("energy_harvested") - memory.reported("energy_spent")).astype(int)
    steps = ended - level
    steps = np.where(
        ended == levels - 1, np.maximum(steps, reported), np.where(ended, steps, np.minimum(steps, reported))
    )
    first, counts = distinct(context, actions, reached, steps, rewards)
    every = np.arange(levels)[:, None]
    pairs = ((context[first] * levels + every) * 4 + actions[first]).ravel()
    following = (reached[first] * levels + (every + steps[first]).clip(0, levels - 1)).ravel()
    order = pairs.argsort(kind="stable")
    masks = np.zeros((contexts * levels, 4), dtype=bool)
    masks[states], masks[:, 0] = memory.masks, True
    masks = np.maximum.accumulate(masks.reshape(contexts, levels, 4), axis=1).reshape(-1, 4)
    rewards, counts = (np.tile(each, levels)[order] for each in (rewards[first], counts))
    return Outcomes(masks, pairs[order], following[order], rewards, np.zeros(len(order)), counts)
