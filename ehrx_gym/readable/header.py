"""A policy as a C99 header for firmware."""

import hashlib
import math
import re
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from ehrx_gym.base.arrays import Ints
from ehrx_gym.evaluation import Evaluation, evaluate
from ehrx_gym.link import Link, components
from ehrx_gym.policy import Policy
from ehrx_gym.readable import runs

PREFIX = "ehrx"
_DRAWS = 1 << 16  # the values of `random`
_WIDTH = 80
_UPKEEP = {
    "battery": "the stored energy in whole quanta, rounded down.",
    "attempt": "the slots that this packet has been on the air. Add 1 after each slot; set it to 0 instead "
    "after an ACK, or after the slot in which it is {top}.",
    "decoded": "1 while a decoded packet waits for its ACK. Set it on a decode, and clear it whenever the "
    "attempt returns to 0.",
    "regime": "the regime of the harvest that has just arrived.",
    "failures": "this packet's failed samples, which the receiver keeps and combines. Add 1 after each; set "
    "it to 0 on a decode, and whenever the attempt returns to 0.",
    "channel": "the channel's state in this slot, which must be known before acting.",
    "seen": "the channel's state at the latest sample, decoded or not. It carries over between packets.",
    "skipped": "the slots since that sample. Set it to 0 after a slot with a sample, and add 1 after any "
    "other, stopping at {top}. It carries over between packets.",
}
_CLASH = """\
#ifdef EHRX_CAPACITY
#error "Another policy has these names. Export one of the two with --prefix."
#endif"""
_FLASH = """\
/* On AVR a constant is copied to RAM, unless it is placed in flash. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define EHRX_FLASH PROGMEM
#define EHRX_READ(table, at) \\
    (sizeof *(table) == 1   ? (uint32_t)pgm_read_byte((table) + (at)) \\
     : sizeof *(table) == 2 ? (uint32_t)pgm_read_word((table) + (at)) \\
                            : (uint32_t)pgm_read_dword((table) + (at)))
#else
#define EHRX_FLASH
#define EHRX_READ(table, at) ((uint32_t)(table)[at])
#endif"""
_ACTION = """\
static inline unsigned ehrx_action(const unsigned state[], uint16_t random)
{
    uint32_t line = 0, run;
    unsigned part, action;
    for (part = 1; part < EHRX_STATE_SIZE; part++) {
        uint32_t top = EHRX_READ(ehrx_top, part), value = state[part];
        line = line * (top + 1) + (value < top ? value : top);
    }
    run = EHRX_READ(ehrx_first_run, line);
    while (state[EHRX_BATTERY] < EHRX_READ(ehrx_from, run))
        run++;
%s}"""
_PURE = """\
    action = (unsigned)EHRX_READ(ehrx_choice, run);
    (void)random; /* this policy never randomises */
    return action;
"""
_MIXED = """\
    run = EHRX_READ(ehrx_choice, run);
    if (run < 4)
        return (unsigned)run;
    for (action = 0; action < 3; action++) {
        uint16_t share = (uint16_t)EHRX_READ(ehrx_shares, 3 * (run - 4) + action);
        if (random < share)
            break;
        random = (uint16_t)(random - share);
    }
    return action;
"""


def rounded(policy: Policy) -> Policy:
    """The policy that the header runs: its chances are multiples of 2⁻¹⁶, and those of 0 stay 0."""
    scaled = policy.probabilities * _DRAWS
    shares = np.floor(scaled)
    rank = np.argsort(np.argsort(shares - scaled, axis=-1, kind="stable"), axis=-1)  # largest remainder first
    shares += rank < _DRAWS - shares.sum(axis=-1, keepdims=True)
    return Policy(policy.link, shares / _DRAWS)


def write(
    policy: Policy, about: Sequence[str] = (), extras: Sequence[str] = (), prefix: str = PREFIX
) -> tuple[str, Evaluation]:
    """The header and the metrics that it states. `about` opens its comment, and `extras` are further code."""
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*_?", prefix):
        raise ValueError(
            f"the prefix must be a letter and then letters, digits or single underscores, got {prefix!r}"
        )

    def named(text: str) -> str:
        stem = prefix.removesuffix("_")
        return re.sub(r"\b(ehrx|EHRX)_", lambda old: f"{stem if old[1].islower() else stem.upper()}_", text)

    link, run = policy.link, rounded(policy)
    metrics = evaluate(run)
    tables = _tables(run)
    size = sum(_bits(values) // 8 * values.size for values in tables.values())
    parts = [
        _CLASH,
        "#include <stdint.h>",
        _FLASH,
        "\n".join(_constants(link)),
        comment(
            "The states that differ only in the battery form a line. Its runs begin at ehrx_first_run[line], "
            "from the highest battery down to 0. A run's choice is an action or, from 4 up, a row of "
            "ehrx_shares: how many of the 65536 values of random give each of the actions 0, 1 and 2."
        ),
        *(_array(name, values) for name, values in tables.items() if values.size),
        _ACTION % (_MIXED if tables["shares"].size else _PURE),
        *extras,
    ]
    code = named("\n\n".join(parts))
    # With a guard of its own, a header can be included twice but never stands in for another.
    guard = f"{named('EHRX_POLICY_')}{hashlib.sha256(code.encode()).hexdigest()[:16].upper()}"
    opening = comment(*about, *map(named, _preface(link, metrics, evaluate(policy), size)))
    return f"{opening}\n\n#ifndef {guard}\n#define {guard}\n\n{code}\n\n#endif\n", metrics


def comment(*paragraphs: str) -> str:
    """A C comment. Whatever could end it, nest in it or join its lines is replaced, so any text is inert."""
    lines: list[str] = []
    for paragraph in paragraphs:
        item = paragraph.startswith("  ")
        lines += [] if item or not lines else [""]
        lines += textwrap.wrap(
            re.sub(r"[^ -~]|[*?\\]", "_", paragraph),
            _WIDTH - 3,
            subsequent_indent=" " * 6 * item,
            break_on_hyphens=False,
        )
    return "\n".join(["/*", *(f" * {line}".rstrip() for line in lines), " */"])


def _preface(link: Link, metrics: Evaluation, original: Evaluation, size: int) -> Iterator[str]:
    yield (
        f"A policy for an energy-harvesting ARQ receiver, written by ehrx-gym. Its tables take {size} bytes. "
        "Its probabilities are rounded to multiples of 1/65536. Its exact metrics in the model are:"
    )
    for name, each in (("as rounded", metrics), ("before rounding", original)):
        yield f"  {name + ':':17}PDP {each.pdp:.9g}, throughput {each.throughput:.9g}"
    yield (
        "Call ehrx_action(state, random) at the start of every slot, with a fresh random that is uniform on "
        "0 to 65535. It returns one of these, and only one that the protocol allows and the battery pays for:"
    )
    yield "  EHRX_IDLE: do nothing."
    yield "  EHRX_ACK: acknowledge the packet that was decoded in an earlier slot."
    yield "  EHRX_SAMPLE: sample and try to decode, but send no ACK."
    yield "  EHRX_SAMPLE_ACK: sample and try to decode; if that works, ACK at once."
    yield (
        f"In quanta, a sample costs {link.sample_cost}, a decode {link.decode_cost} and an ACK "
        f"{link.feedback_cost}. Keep the state as follows, with 0 at power-up for what is not measured. "
        "A value above its range counts as the highest."
    )
    for name, count in components(link).items():
        yield f"  state[EHRX_{name.upper()}], 0 to {count - 1}: {_UPKEEP[name].format(top=count - 1)}"


def _constants(link: Link) -> Iterator[str]:
    yield "enum { EHRX_IDLE, EHRX_ACK, EHRX_SAMPLE, EHRX_SAMPLE_ACK };"
    places = ", ".join(f"EHRX_{name.upper()}" for name in [*components(link), "state_size"])
    yield textwrap.fill(f"enum {{ {places} }};", _WIDTH, subsequent_indent=" " * 7)
    yield f"#define EHRX_CAPACITY {link.battery_capacity}u"
    yield f"#define EHRX_MAX_ATTEMPTS {link.max_attempts}u"
    if (top := max(link.state_shape) - 1) >= _DRAWS:
        yield "/* This stops the build where unsigned cannot hold the state. */"
        yield f"typedef char ehrx_needs_a_wider_unsigned[~0u >= {top}ul ? 1 : -1];"


def _tables(policy: Policy) -> dict[str, Ints]:
    numbers, rules = runs.rules_of(policy.link, policy.probabilities)
    chances = np.concatenate([rule.values[::-1] for rule in rules])
    choices, mixed = chances.argmax(axis=1), chances.max(axis=1) < 1
    mixes, which = np.unique(chances[mixed], axis=0, return_inverse=True)
    choices[mixed] = 4 + which.ravel()
    return {
        "top": np.array(policy.link.state_shape) - 1,
        "first_run": np.cumsum([0, *(len(rule.starts) for rule in rules)])[numbers.ravel()],
        "from": np.concatenate([rule.starts[::-1] for rule in rules]),
        "choice": choices,
        "shares": (mixes[:, :3] * _DRAWS).astype(int).ravel(),
    }


def _bits(values: Ints) -> int:
    return max(8, 2 ** math.ceil(math.log2(int(values.max(initial=1)).bit_length())))


def _array(name: str, values: Ints) -> str:
    body = textwrap.fill(
        ", ".join(map(str, values.tolist())), _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 4
    )
    return f"static const uint{_bits(values)}_t ehrx_{name}[{values.size}] EHRX_FLASH = {{\n{body}\n}};"
