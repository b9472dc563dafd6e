"""The honest simple baseline: the best rule of three battery thresholds."""

from dataclasses import replace

from ehrx_gym import checks
from ehrx_gym.link import Link, partly_observed, require_link
from ehrx_gym.markov_channel import MarkovChannel
from ehrx_gym.policy import Policy


def thresholds(link: Link, drop_penalty: float = 5.0, min_throughput: float | None = None) -> Policy:
    """The best rule with one battery threshold each for sampling, an immediate ACK and a delayed ACK.

    The rule reads neither the regime nor the channel. It treats all attempts alike, except that it sends
    no ACK on the last one where the protocol lets it choose. The search is exact: no such rule has a
    higher reward at `drop_penalty` or, with `min_throughput`, a lower PDP on that floor.

    Raises:
        ValueError: no such rule meets the floor, or the link is too large for the search.
    """
    from ehrx_gym.optimal import rules  # loads SciPy

    penalty = checks.number("drop_penalty", drop_penalty, 0.0, 1e100)
    floor = None if min_throughput is None else checks.number("min_throughput", min_throughput)
    searched = require_link(link)
    if partly_observed(link):  # a rule that ignores the channel does the same on this smaller link
        assert isinstance(link.channel, MarkovChannel)
        searched = replace(link, channel=replace(link.channel, csi="current"))
    return rules.as_policy(link, rules.best_rule(searched, penalty, floor))
