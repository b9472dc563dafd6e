"""What a regret meter reads in each state, for each action.

The *regret* is what the action loses against the best one, by the solver's advantages. For any agent, with
or without memory, fixed or still learning, its long-run mean is the agent's regret per slot. The reward of a
slot is the optimal mean, less that loss, plus noise of mean zero and a difference of state values that
cancels over time. The loss has neither, so it is far steadier.

Under a throughput floor, the same argument gives two more readings. For any function h of the state,
E[decoded + h(next)] − h(state) has the agent's throughput as its long-run mean, and likewise for the drops.
With the bias functions of the floor's optimal policy for h, they vary least for agents near that policy.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from ehrx_gym.base.arrays import Floats
from ehrx_gym.chains.tables import Tables, compile_link
from ehrx_gym.link import Link, components, partly_observed
from ehrx_gym.link_list import first_states, naming
from ehrx_gym.mdp import solving
from ehrx_gym.mdp.steps import ModelSetup
from ehrx_gym.slot import Action
from ehrx_gym.stepping.options import Setup
from ehrx_gym.stepping.tally import Table

if TYPE_CHECKING:
    from ehrx_gym.optimal import Solution

UNDER_A_FLOOR = ("regret", "metered_throughput", "metered_drop_rate")

_NOISE = 1e-9  # losses below this, per unit of reward, are rounding error
_SLACK = 1e-9  # a throughput this little above a floor, relatively, is on it


def of(setup: Setup | ModelSetup, floor: float | None) -> Table:
    """The readings of an environment."""
    if isinstance(setup, ModelSetup):
        return Table.of(solving.optimum(setup.model)[1][None])
    return for_links(setup.links, setup.drop_penalty, floor)


@lru_cache(maxsize=4)
def for_links(links: tuple[Link, ...], drop_penalty: float, floor: float | None) -> Table:
    """The readings on an environment's links. One link is solved now, and several as they are played."""
    if len(links) == 1:
        return Table.of(table(links[0], drop_penalty, floor))
    *starts, states = first_states(links)
    hidden = components(links[0])["seen"] if floor is not None and partly_observed(links[0]) else 1
    rows = () if floor is None else (len(UNDER_A_FLOOR),)
    return Table.of(np.zeros((*rows, hidden, states, len(Action))))._replace(
        unsolved=np.ones(len(links), dtype=bool),
        first_states=starts,
        solve=partial(listed_table, links, drop_penalty, floor),
    )


def table(link: Link, drop_penalty: float, floor: float | None = None) -> Floats:
    """The regret as [hidden state, state, action] or, with a floor, each of `UNDER_A_FLOOR` in that form.

    The axis of the channel's hidden state has one entry unless the readings depend on it.
    """
    return _at_penalty(link, drop_penalty) if floor is None else _under_floor(link, floor)


def listed_table(links: tuple[Link, ...], drop_penalty: float, floor: float | None, index: int) -> Floats:
    """The `table` of one link of several. Pickles hold this name."""
    with naming(index):
        if floor is not None and _free_throughput(links[index], floor):
            warnings.warn(  # in the same words for every link, so that Python shows them once
                f"the floor {floor:g} does not bind on every link: on some, the policy of least packet drop "
                "probability (PDP) already has a higher throughput, and the meter measures against that "
                "policy, not the one with the fewest drops per slot; raise min_throughput, or leave those "
                "links out",
                RuntimeWarning,
                stacklevel=1,
            )
        return table(links[index], drop_penalty, floor)


def check_floor(link: Link, floor: float) -> None:
    """Raise if no policy reaches the floor, and warn if it does not bind."""
    if free := _free_throughput(link, floor):
        warnings.warn(
            f"the floor {floor:g} does not bind: the policy of least packet drop probability (PDP) already "
            f"has a throughput of {free:.5f}, and the meter measures against that policy, not the one with "
            "the fewest drops per slot; raise min_throughput above that throughput",
            RuntimeWarning,
            stacklevel=4,
        )


def _free_throughput(link: Link, floor: float) -> float | None:
    """The throughput of the policy of least PDP, if that is above the floor."""
    above = floor * (1 + _SLACK)
    if _optimum(link, floor).throughput > above and (free := _optimum(link, 0.0).throughput) > above:
        return free
    return None


@lru_cache(maxsize=4)
def _optimum(link: Link, floor: float) -> "Solution":
    from ehrx_gym.optimal import solve  # loads SciPy

    return solve(link, floor)


def _at_penalty(link: Link, drop_penalty: float) -> Floats:
    from ehrx_gym.optimal import best_reward  # loads SciPy

    losses = _losses(best_reward(link, drop_penalty))[None]
    losses.flags.writeable = False
    return losses


def _under_floor(link: Link, floor: float) -> Floats:
    from ehrx_gym.chains.bias import bias
    from ehrx_gym.chains.process import whole_process

    optimum, process = _optimum(link, floor), whole_process(compile_link(link))
    probabilities = optimum.policy.probabilities.reshape(-1, len(Action))[process.states]
    functions = bias(process, probabilities, process.decodes, process.drops)
    by_hidden = []
    for known in map(whole_process, _by_hidden_state(link)):
        rates = np.empty((2, process.size, len(Action)))
        for rate, events, values in zip(rates, (known.decodes, known.drops), functions, strict=True):
            means = events + known.expected_next(values) - values[:, None]
            rate[process.states] = np.where(process.allowed, means, means[:, Action.IDLE, None])
        by_hidden.append([_losses(optimum), *rates])
    readings = np.stack(by_hidden, axis=1)
    readings.flags.writeable = False
    return readings


def _losses(optimum: "Solution") -> Floats:
    """The loss of each state and action. A masked action loses what idling does."""
    losses = -optimum.advantage.reshape(-1, len(Action))
    losses = np.where(np.isnan(losses), losses[:, Action.IDLE, None], losses)
    # A loss far below a huge penalty can be real, so it is held against the size of the optimal reward.
    noise = _NOISE * (1 + optimum.penalty * optimum.evaluation.drop_rate)
    losses[(losses < noise) & (losses > -_NOISE * (1 + optimum.penalty))] = 0.0
    return losses


def _by_hidden_state(link: Link) -> Iterator[Tables]:
    """Tables whose chances are true, given the hidden state of the slot where the state does not give them.

    That is so only under csi="sampled", once `skipped` has stopped counting at its cap.
    """
    tables = compile_link(link)
    if not partly_observed(link):
        yield tables
        return
    aux = tables.aux
    size, count = aux.decode.shape
    for certain in np.eye(count):
        chances = aux.latest @ aux.transition[:-1]
        chances[aux.start + size // count - 1] = certain
        yield replace(
            tables,
            aux=replace(aux, latest=chances, transition=np.vstack([np.eye(count), aux.transition[-1]])),
        )
