"""The decision process in the forms that other solvers read, and a policy for people and for firmware.

States are numbered as the "index" observation. In the arrays and in `toy_text`, a masked action
behaves as IDLE, as it does in the environment, so a solver without masks finds the same optimum. Under
`csi="sampled"` the process is that of the genie-aided bound: when `skipped` is at its highest, the receiver
is told the channel's state of `memory` slots ago.
"""

import csv
import io
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Bools, Floats
from ehrx_gym.chains.auxiliary import DROP
from ehrx_gym.chains.process import whole_process
from ehrx_gym.chains.tables import EVENTS, MOVE, Tables, decision_tables
from ehrx_gym.link import SYMBOLS, Link, components
from ehrx_gym.policy import Policy, require_policy
from ehrx_gym.readable import header, words
from ehrx_gym.slot import Action

__all__ = ["Arrays", "arrays", "c_header", "prism", "rules", "toy_text"]

_UNITS = 1 << 52
_MOST_DENSE_STATES = 8192  # 2 GiB of transitions
_MOST_LISTED_OUTCOMES = 20_000_000


@dataclass(frozen=True, eq=False)
class Arrays:
    """A link's Markov decision process as arrays, as `arrays` returns it.

    There are S states, numbered as in the `"index"` observation, and four actions. A masked action behaves as
    `Action.IDLE`.

    Attributes:
        transitions: The probability `transitions[a][s, t]` that action a leads from state s to state t. It is
            an array of shape (4, S, S), or a list of four SciPy arrays in compressed sparse row format.
        rewards: The expected reward of each state and action, with shape (S, 4).
        decodes: The probability that the slot decodes a packet, with shape (S, 4).
        drops: The probability that the slot drops a packet, with shape (S, 4).
        masks: Whether each action is feasible in each state, with shape (S, 4).
        initial: The distribution of the state after a reset, with shape (S,).

    Example:
        >>> from ehrx_gym import Link, export
        >>> mdp = export.arrays(Link())
        >>> mdp.masks[0].tolist()  # an empty battery can only idle
        [True, False, False, False]
    """

    transitions: Any
    rewards: Floats
    decodes: Floats
    drops: Floats
    masks: Bools
    initial: Floats


def arrays(link: Link, drop_penalty: float = 5.0, *, sparse: bool = False) -> Arrays:
    """Export a link's Markov decision process as arrays, for another solver.

    A masked action behaves as `Action.IDLE`, as in the environment, so a solver without action masks finds
    the same optimum. For a `MarkovChannel` with `csi="sampled"`, the process is that of the genie-aided
    bound.

    Args:
        link: The link to export.
        drop_penalty: The reward lost for each dropped packet, at least 0.
        sparse: Whether to give the transitions as four SciPy sparse arrays, one for each action, in place of
            one dense array. A link of more than 8,192 states needs this.

    Returns:
        The transition probabilities, rewards, action masks and initial distribution.

    Raises:
        TypeError: When `link` is not a `Link`.
        ValueError: When `drop_penalty` is negative or not a finite number, or the link is too large.

    Example:
        >>> from ehrx_gym import Link, export
        >>> mdp = export.arrays(Link(), drop_penalty=5.0)
        >>> mdp.transitions.shape, mdp.rewards.shape
        ((4, 128, 128), (128, 4))
    """
    penalty = checks.number("drop_penalty", drop_penalty)
    tables = decision_tables(link)
    if not sparse and tables.layout.size > _MOST_DENSE_STATES:
        raise ValueError(f"dense arrays are limited to {_MOST_DENSE_STATES:,} states; pass sparse=True")
    process = whole_process(tables)
    order = np.argsort(process.states)
    taken = tables.masks() * np.arange(4)
    matrices = [(process.taking(actions, order) @ process.arrivals)[:, order] for actions in taken.T]
    decodes, drops = process.decodes[order], process.drops[order]
    transitions = matrices if sparse else np.array([matrix.toarray() for matrix in matrices])
    return Arrays(transitions, decodes - penalty * drops, decodes, drops, tables.masks(), tables.first_slot())


def toy_text(
    link: Link, drop_penalty: float = 5.0
) -> dict[int, dict[int, list[tuple[float, int, float, bool]]]]:
    """Export a link's Markov decision process as the table `P` of Gymnasium's toy-text environments.

    States are numbered as in the `"index"` observation, and a masked action behaves as `Action.IDLE`. For a
    `MarkovChannel` with `csi="sampled"`, the process is that of the genie-aided bound.

    Args:
        link: The link to export.
        drop_penalty: The reward lost for each dropped packet, at least 0.

    Returns:
        A dict in which `P[state][action]` lists the outcomes as tuples of (probability, next state, reward,
        terminated). No outcome terminates.

    Raises:
        TypeError: When `link` is not a `Link`.
        ValueError: When `drop_penalty` is negative or not a finite number, or the link could have more than
            20,000,000 outcomes. Use `arrays` with `sparse=True` for such a link.

    Example:
        >>> from ehrx_gym import Link, export
        >>> P = export.toy_text(Link())
        >>> [(round(probability, 2), state) for probability, state, _, _ in P[0][0]]
        [(0.4, 2), (0.6, 50)]
    """
    rewards = EVENTS.decoded - checks.number("drop_penalty", drop_penalty) * EVENTS.dropped
    tables = _listable(link)
    return {
        state: {
            action: [
                (chance, following, rewards.item(code), False)
                for (following, code), chance in _outcomes(tables, state, action).items()
            ]
            for action in range(4)
        }
        for state in range(tables.layout.size)
    }


def prism(link: Link) -> str:
    """Export a link's Markov decision process in the PRISM language, for a model checker such as Storm.

    The model has one command for each state and feasible action, and the reward structures `"decoded"` and
    `"dropped"`. An opening step, which earns nothing, draws the first state. Transition probabilities are
    multiples of 2⁻⁵², so that they sum to exactly 1 in any arithmetic. For a `MarkovChannel` with
    `csi="sampled"`, the process is that of the genie-aided bound.

    Args:
        link: The link to export.

    Returns:
        The text of the model file.

    Raises:
        TypeError: When `link` is not a `Link`.
        ValueError: When the link could have more than 20,000,000 outcomes.

    Example:
        >>> from ehrx_gym import Link, export
        >>> model = export.prism(Link())
        >>> [line for line in model.splitlines() if line.startswith("rewards")]
        ['rewards "decoded"', 'rewards "dropped"']
    """
    tables = _listable(link)
    names = [SYMBOLS[name] for name in tables.layout.names]
    values = np.indices(tables.layout.shape).reshape(len(names), -1).T.tolist()

    def guard(state: int) -> str:
        return " & ".join(
            ["on", *(f"{name}={value}" for name, value in zip(names, values[state], strict=True))]
        )

    def branches(successors: dict[int, float]) -> str:
        return " + ".join(
            f"{chance}:(on'=true)"
            + "".join(f"&({name}'={value})" for name, value in zip(names, values[state], strict=True))
            for state, chance in zip(successors, _summing_to_one(list(successors.values())), strict=True)
        )

    first = {state: chance for state, chance in enumerate(tables.first_slot().tolist()) if chance}
    lines = [f"// {link!r}".replace("\n", " "), "mdp", "", "module receiver", "  on : bool init false;"]
    lines += [
        f"  {name} : [0..{max(size - 1, 1)}] init 0;"
        for name, size in zip(names, tables.layout.shape, strict=True)
    ]
    lines.append(f"  [begin] !on -> {branches(first)};")
    pairs = np.argwhere(tables.masks()).tolist()
    for state, action in pairs:
        successors: dict[int, float] = {}
        for (following, _), chance in _outcomes(tables, state, action).items():
            successors[following] = successors.get(following, 0.0) + chance
        lines.append(f"  [{Action(action).name.lower()}] {guard(state)} -> {branches(successors)};")
    lines.append("endmodule")
    for name in ("decoded", "dropped"):
        means = tables.expected(getattr(EVENTS, name), np.arange(tables.layout.size))
        lines += ["", f'rewards "{name}"', "  [begin] true : 0;"]
        lines += [
            f"  [{Action(action).name.lower()}] {guard(state)} : {_decimal(means[state, action])};"
            for state, action in pairs
            if means[state, action]
        ]
        lines.append("endrewards")
    return "\n".join(lines) + "\n"


def rules(policy: Policy) -> str:
    """Describe a policy in words, as rules by battery level.

    The rules cover every state that can occur, with probabilities to six significant digits. They count
    attempts from 1, whereas the state's `attempt` counts from 0.

    Args:
        policy: The policy to describe.

    Returns:
        The rules, in lines of at most 80 characters.

    Raises:
        TypeError: When `policy` is not a `Policy`.

    Example:
        >>> from ehrx_gym import Link, export, optimal
        >>> print(export.rules(optimal.best_reward(Link()).policy))
        Rules by battery level, for the states that can occur. Idle by default;
        a "from" holds up to the next "from", and an "at" holds for that level alone.
        until the packet is decoded
          attempts 1 to 3: sample from 6, ACK at once from 13
          attempt 4: sample from 6
        while a decoded packet is held
          attempts 2 to 3: ACK from 7
          attempt 4: idle
    """
    return words.rules(require_policy(policy))


def c_header(policy: Policy, prefix: str = header.PREFIX) -> str:
    """Export a policy as a C header for firmware.

    The header defines `ehrx_action(state, random)`, which never returns a masked action. Its opening comment
    says how to call that function and how to keep the state. It needs only `<stdint.h>` and C99 or C++, with
    no heap and no floating point.

    Probabilities are rounded to multiples of 1/65536, which can leave the throughput just under a floor. The
    comment gives the exact packet drop probability and throughput before and after rounding.

    Args:
        policy: The policy to export.
        prefix: What every name begins with, in capitals for constants, so that one program can hold several
            policies. It is a letter followed by letters, digits or single underscores.

    Returns:
        The text of the header file.

    Raises:
        TypeError: When `policy` is not a `Policy`.
        ValueError: When `prefix` is not of that form.

    Example:
        >>> from ehrx_gym import Link, export, myopic
        >>> header = export.c_header(myopic(Link()), prefix="day")
        >>> print(next(line for line in header.splitlines() if "inline" in line))
        static inline unsigned day_action(const unsigned state[], uint16_t random)
    """
    return header.write(require_policy(policy), prefix=prefix)[0]


def csv_table(policy: Policy) -> str:
    """A row for each state, with its components and the probability of each action in full."""
    text, link = io.StringIO(), policy.link
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*components(link), *(action.name.lower() for action in Action)])
    rows = zip(np.ndindex(link.state_shape), policy.probabilities.reshape(-1, 4), strict=True)
    writer.writerows([*state, *chances.tolist()] for state, chances in rows)
    return text.getvalue()


def _outcomes(tables: Tables, state: int, action: int) -> dict[tuple[int, int], float]:
    """The probability of each (next state, event code)."""
    layout, arrivals, aux = tables.layout, tables.net, tables.aux
    receiver, regime, before = layout.split(state)
    outcomes: dict[tuple[int, int], float] = {}
    for good in range(1 + int(EVENTS.sampled[tables.event[receiver, action, 0]])):
        entry = receiver, action, good
        code = int(tables.event[entry])
        charged = tables.charge(tables.battery_after[entry], tables.phase_after[entry], arrivals.amount)
        shares = aux.chance[before, :, MOVE[code] % DROP]
        for hidden in np.flatnonzero(shares):
            following = layout.join(charged, arrivals.regime, aux.following[before, hidden, MOVE[code]])
            chances = shares[hidden] * arrivals.chance[regime]
            for target, chance in zip(following.tolist(), chances.tolist(), strict=True):
                if chance:
                    outcomes[target, code] = outcomes.get((target, code), 0.0) + chance
    return outcomes


def _listable(link: Link) -> Tables:
    tables = decision_tables(link)
    if 8 * tables.layout.size * len(tables.net.amount) * len(tables.aux.start) > _MOST_LISTED_OUTCOMES:
        raise ValueError(
            f"this link has over {_MOST_LISTED_OUTCOMES:,} outcomes to list; use arrays(sparse=True)"
        )
    return tables


def _summing_to_one(chances: list[float]) -> list[str]:
    """Multiples of 2⁻⁵², written out in full, which sum to 1 both as fractions and as floats in any order."""
    units = [max(round(chance * _UNITS), 1) for chance in chances]
    units[units.index(max(units))] += _UNITS - sum(units)
    return [f"{Decimal(unit / _UNITS):f}" for unit in units]


def _decimal(value: float) -> str:
    return np.format_float_positional(value, trim="0")
