"""The honest simple baseline: the best rule of three battery thresholds."""

from dataclasses import replace

from ehrx_gym.base import checks
from ehrx_gym.link import Link, partly_observed, require_link
from ehrx_gym.markov_channel import MarkovChannel
from ehrx_gym.policy import Policy


def thresholds(link: Link, drop_penalty: float = 5.0, min_throughput: float | None = None) -> Policy:
    """Find the best threshold policy, a simple baseline that needs only three numbers.

    A threshold policy has one battery threshold each for sampling, for an immediate acknowledgement (ACK) and
    for a delayed ACK. It reads neither the regime nor the channel. It treats all attempts alike, except that
    it sends no ACK on the last one where the protocol lets it choose. The search is an exact branch and
    bound, so no such policy does better.

    Args:
        link: The `Link` to make the policy for.
        drop_penalty: The price of a drop in decoded packets, at least 0. Without a floor, the policy has the
            highest reward at this penalty.
        min_throughput: A throughput floor in packets decoded per slot, or None for no floor. With a floor,
            the policy has the least packet drop probability (PDP) among those that reach it, and
            `drop_penalty` plays no part.

    Returns:
        A deterministic `Policy`.

    Raises:
        TypeError: When `link` is not a `Link`.
        ValueError: When a value is outside its range, no threshold policy reaches the floor, the link has
            over 100,000 states, or the search exceeds its limit of work.

    Example:
        >>> from ehrx_gym import Link, evaluate, myopic, thresholds
        >>> link = Link(battery_capacity=10)
        >>> print(f"{evaluate(thresholds(link)).reward():.3f} {evaluate(myopic(link)).reward():.3f}")
        0.256 0.184
    """
    from ehrx_gym.optimal import rules  # loads SciPy

    penalty = checks.number("drop_penalty", drop_penalty, 0.0, 1e100)
    floor = None if min_throughput is None else checks.number("min_throughput", min_throughput)
    searched = require_link(link)
    if partly_observed(link):  # a rule that ignores the channel does the same on this smaller link
        assert isinstance(link.channel, MarkovChannel)
        searched = replace(link, channel=replace(link.channel, csi="current"))
    return rules.as_policy(link, rules.best_rule(searched, penalty, floor))
