"""The decision process in the forms that other solvers read, and a policy for people and for firmware.

States are numbered as the "index" observation. In the arrays and in `toy_text`, a masked action
behaves as IDLE, as it does in the environment, so a solver without masks finds the same optimum. Under
csi="sampled" the process is the one that gives the bound: at the cap of `skipped`, the receiver is told
the channel's state of `memory` slots ago.
"""

import csv
import io
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from ehrx_gym import checks
from ehrx_gym.arrays import Bools, Floats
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
    """`transitions[a][s, s']`; the others are indexed [s, a], and `initial` by s."""

    transitions: Any
    rewards: Floats
    decodes: Floats
    drops: Floats
    masks: Bools
    initial: Floats


def arrays(link: Link, drop_penalty: float = 5.0, *, sparse: bool = False) -> Arrays:
    """The MDP as arrays. `transitions` has shape (4, S, S), or with `sparse` is a list of four CSR arrays."""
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
    """Gymnasium's toy-text `P`: `P[s][a]` lists (probability, next state, reward, terminated)."""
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
    """The MDP in the PRISM language, with the reward structures "decoded" and "dropped".

    It lists one command per state and feasible action. An opening step, which earns nothing, draws the
    first slot.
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
    """The policy in words, for every state that can occur, with chances to six significant digits."""
    return words.rules(require_policy(policy))


def c_header(policy: Policy, prefix: str = header.PREFIX) -> str:
    """The policy as a C99 header with `ehrx_action(state, random)`. Its opening comment is its manual.

    Args:
        policy: the policy to write.
        prefix: begins every name, so that a program can hold several policies; in capitals for constants.

    Example:
        >>> "day_action(" in c_header(myopic(Link()), prefix="day")
        True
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
