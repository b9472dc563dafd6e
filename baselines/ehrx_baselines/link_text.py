"""A link in words, for titles and headings."""

from collections.abc import Iterator

from ehrx_gym import Bernoulli, Link, MarkovChannel, MarkovHarvest


def link_line(link: Link) -> str:
    """A link in one short line."""
    harvest = link.harvest
    if isinstance(harvest, MarkovHarvest):
        arrivals = f"Markov harvest of {len(harvest.regimes)} regimes"
    elif isinstance(harvest, Bernoulli):
        arrivals = f"harvest {harvest.amount} at rate {harvest.rate:g}"
    else:
        arrivals = f"mean harvest {sum(amount * chance for amount, chance in harvest.items()):.4g}"
    return (
        f"{link.protocol}, K={link.max_attempts}, B={link.battery_capacity}, "
        f"costs {link.sample_cost}/{link.decode_cost}/{link.feedback_cost}, {arrivals}, "
        f"p={link.decode_probability:.4g}{''.join(f', {words}' for words in _beyond_the_paper(link))}"
    )


def _beyond_the_paper(link: Link) -> Iterator[str]:
    channel = link.channel
    if isinstance(channel, MarkovChannel):
        if channel.decode_probabilities == (0, 1):
            yield f"bad runs of {1 / channel.transition[0][1]:.4g}"
        else:
            yield f"{len(channel.transition)} channel states"
        yield "csi current" if channel.csi == "current" else f"csi sampled, memory {channel.memory}"
    if link.harq is not None:
        yield "HARQ " + (link.harq if isinstance(link.harq, str) else "/".join(f"{p:.3g}" for p in link.harq))
    if link.leak:
        yield f"leak {link.leak:g}"
